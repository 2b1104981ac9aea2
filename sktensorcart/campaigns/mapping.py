"""Choose how a campaign is fitted: at once, slot by slot, label by label, or as a route."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from sklearn.base import clone

from sktensorcart._extras import require
from sktensorcart._spelling import setting
from sktensorcart.campaigns.baseline import Baseline
from sktensorcart.campaigns.checks import check_can_locate, check_levels, check_shapes
from sktensorcart.campaigns.earlier import read_baseline
from sktensorcart.campaigns.fitting import fit_at_once, follow
from sktensorcart.campaigns.known import calibrated
from sktensorcart.campaigns.labels import as_one_source
from sktensorcart.campaigns.mapped import CampaignMap
from sktensorcart.campaigns.notes import noting
from sktensorcart.campaigns.occupancy import empty_occupancy, refuse_threshold
from sktensorcart.campaigns.routes import locate_on_route, route_behind
from sktensorcart.campaigns.tags import locate_labels
from sktensorcart.campaigns.tracking import track_labels
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.estimators.parameters import check_parameters
from sktensorcart.export.occupancy import Occupancy
from sktensorcart.export.result import Findings
from sktensorcart.export.sources import resting_floor
from sktensorcart.io import Campaign
from sktensorcart.io.files import PathOrBuffer
from sktensorcart.io.known import Known, read_known
from sktensorcart.io.options import check_encoding
from sktensorcart.io.routes.route import Route


def map_campaign(
    campaign: Campaign | Route,
    estimator: StructuredCPCartographer | OnlineCartographer | None = None,
    *,
    known: PathOrBuffer | None = None,
    encoding: str | None = None,
    baseline: str | PathLike[str] | None = None,
    occupancy_margin: float | None = None,
    occupancy_threshold: float | None = None,
    count_sources: bool = False,
    estimate_floor: bool = False,
) -> CampaignMap:
    """Find a campaign's sources, as ``sktensorcart map`` does. Needs the ``io`` extra.

    Fixed sensors are fitted together. Each label is one source, and at fixed sensors one `Locator`
    places them all. Each frequency of a route is one source too, unless the route is a sweep or the
    estimator has a rank.

    Parameters
    ----------
    campaign : Campaign
        From `io.read_campaign` or `io.read_route`, or of your own making.
    estimator : StructuredCPCartographer or OnlineCartographer, optional
        Its parameters are used; it is copied, and stays as it is. An `OnlineCartographer` follows
        fixed sensors slot by slot, as ``--online`` does, and tracks every label. The default is a
        batch fit.
    known : path or file object, optional
        A table of transmitters whose places are known, to calibrate fixed sensors from: ``label``,
        or ``frequency`` if the readings have no labels, and coordinates like the sensors'.
    encoding : str, optional
        That of `known`, if it is not UTF-8.
    baseline : path, optional
        The folder of an earlier run's results. Each source then has a ``status``, and the earlier
        floors show a source that fills the band from the first slot.
    occupancy_margin : float, optional
        The dB over its sensor's floor from which a reading counts as occupied; 5 by default.
    occupancy_threshold : float, optional
        A level in dB of the readings' unit, in place of the margin.
    count_sources : bool, default=False
        On a route without labels, count the sources of all frequencies together even if it is no
        sweep, as ``--rank auto`` does.
    estimate_floor : bool, default=False
        Labels and routes log only what was heard, so unless sources are counted, their
        ``noise_floor="auto"`` means none. True estimates it, as ``--noise-floor auto`` does.

    Returns
    -------
    CampaignMap
        With the table of `sources`, the fitted `model`, and `write`.

    Raises
    ------
    ValueError
        If the readings cannot locate anything, or the estimator does not suit them.

    Examples
    --------
    >>> mapped = map_campaign(io.read_campaign("sensors.csv"))  # doctest: +SKIP
    >>> mapped.sources[["latitude", "longitude", "peak_mhz"]]  # doctest: +SKIP
    >>> mapped.write("results")  # doctest: +SKIP
    """
    require("pandas", "io")
    estimator = StructuredCPCartographer() if estimator is None else estimator
    _check_arguments(campaign, estimator)
    if isinstance(campaign, Campaign) and campaign.route is not None:
        campaign = route_behind(campaign)
    occupancy = empty_occupancy(occupancy_margin, occupancy_threshold)
    if isinstance(campaign, Route):
        _check_route(estimator, known)
        heard = replace(campaign.campaign(campaign.bins[:1], pooled=True), route=campaign)
        frequencies = np.full(1, np.nan)  # A route logs what it hears, not where it listened.
    else:
        if len(campaign.labels or ()) == 1 and estimator.rank not in ("auto", 1):
            campaign = replace(campaign, labels=None)  # a lone label tells none of them apart
        heard, frequencies = campaign, campaign.frequencies
    if heard.labels or heard.route is not None:
        refuse_threshold(occupancy_margin, occupancy_threshold)
    notes: list[str] = []
    with noting(notes):
        earlier = None if baseline is None else read_baseline(baseline, heard)
        if isinstance(campaign, Route):
            found = locate_on_route(campaign, estimator, count_sources, estimate_floor)
        else:
            check_can_locate(campaign)
            places = _read_known(known, campaign, encoding)
            if campaign.labels:
                found = _of_labels(campaign, as_one_source(estimator, estimate_floor), places)
            else:
                found = _of_sensors(campaign, estimator, places, earlier, occupancy)
    if earlier is not None:
        sources, gone = earlier.compare(found.result.sources, frequencies, found.gains_db)
        found = replace(found, result=replace(found.result, sources=sources), gone=gone)
    return CampaignMap(found, notes)


def _check_arguments(campaign: Any, estimator: Any) -> None:
    if not isinstance(campaign, Campaign | Route):
        raise TypeError(
            f"campaign must be a Campaign; got {type(campaign).__name__}. Read files with "
            "io.read_campaign or io.read_route first, or fit an array with an estimator."
        )
    if not isinstance(estimator, StructuredCPCartographer | OnlineCartographer):
        raise TypeError(
            "estimator must be a StructuredCPCartographer or an OnlineCartographer; got "
            f"{type(estimator).__name__}. Of a search, give its best_estimator_."
        )
    if isinstance(campaign, Campaign) and campaign.route is None:
        check_shapes(campaign)
    # A label's fit replaces some parameters, which must not hide a wrong one.
    n_bins = len(campaign.bins if isinstance(campaign, Route) else campaign.frequencies)
    check_parameters(estimator.get_params(), n_bins)


def _check_route(estimator: Any, known: PathOrBuffer | None) -> None:
    if known is not None:
        raise ValueError(
            f"{setting('known')} calibrates fixed sensors against each other, but this is one "
            "receiver's route. Leave it out."
        )
    if isinstance(estimator, OnlineCartographer):
        raise ValueError(
            "An OnlineCartographer follows fixed sensors, but this is one receiver's route. "
            "Give a StructuredCPCartographer, or no estimator."
        )


def _read_known(
    table: PathOrBuffer | None, campaign: Campaign, encoding: str | None
) -> Known | None:
    if table is None:
        return None
    check_encoding(encoding)
    return read_known(table, campaign.sensors, campaign.projection, bool(campaign.labels), encoding)


def _of_labels(campaign: Campaign, estimator: Any, known: Known | None) -> Findings:
    online = isinstance(estimator, OnlineCartographer)
    return (track_labels if online else locate_labels)(campaign, estimator, known)


def _of_sensors(
    campaign: Campaign,
    estimator: Any,
    known: Known | None,
    baseline: Baseline | None,
    occupancy: Occupancy,
) -> Findings:
    gains = None
    if known is not None:
        campaign, estimator, gains = calibrated(campaign, estimator, known)
    if baseline is not None:
        baseline.lend_floor(estimator := clone(estimator), campaign, gains)
    check_levels(campaign)
    if isinstance(estimator, OnlineCartographer):
        result = follow(campaign, estimator, occupancy)
    else:
        result = fit_at_once(campaign, estimator, known)
        occupancy.add(campaign.tensor, campaign.times, resting_floor(result.model))
    counted = occupancy if occupancy.hours else None
    return Findings(result, campaign, gains_db=gains, occupancy=counted)
