"""Calibrate the sensors from transmitters whose places are known."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from sktensorcart._spelling import setting
from sktensorcart._typing import Array
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.locator import Locator
from sktensorcart.estimators.parameters import check_floor
from sktensorcart.estimators.relocating import move_site
from sktensorcart.exceptions import MapWarning, MisfitWarning
from sktensorcart.export.sources import ON, audible_gains, sensors_with_readings
from sktensorcart.io import Campaign
from sktensorcart.io.joining.axes import usual_step
from sktensorcart.io.known import Known
from sktensorcart.io.messages import listed
from sktensorcart.locating.network.fit import Fixes
from sktensorcart.propagation.outline import Outline
from sktensorcart.units import to_db

_VARIANCE = 1e-4  # square metres, so that a known place still has a region to draw


def as_known(fixes: Fixes, places: Array | None, sensors: Array) -> Fixes:
    """Replace the fixes of which the `places`, ``(M, d)``, are not NaN."""
    if places is None or not (given := ~np.isnan(places[:, 0])).any():
        return fixes
    fixes, outline = Fixes(*map(np.copy, fixes)), Outline(sensors)
    fixes.positions[given] = places[given]
    fixes.covariances[given] = _VARIANCE * np.eye(places.shape[1])
    fixes.outside[given] = outline.beyond(places[given]) > outline.fringe
    return fixes


def warn_of_unheard(known: Known | None, labels: list[str]) -> None:
    """Name the known labels that are not among those located; refuse if none is."""
    if known is not None:
        found = Known(np.zeros((len(labels), 1)), labels, np.empty(0)).places_of(known.labels)
        _report([label for label, at in zip(known.labels, found, strict=True) if at[0]], known)


def _report(absent: list[str], known: Known) -> None:
    if len(absent) == len(known.positions):
        raise ValueError(
            f"None of the transmitters of {setting('known')} was heard: {listed(absent)}. Name "
            "them as the readings do, or leave it out."
        )
    if absent:
        warnings.warn(f"Not heard, though in {setting('known')}: {listed(absent)}.", stacklevel=3)


def calibrated(campaign: Campaign, estimator: Any, known: Known) -> tuple[Campaign, Any, Array]:
    """Take the gains that known frequencies show off the readings and a given floor."""
    names = StructuredCPCartographer().get_params().keys() - {"verbose"}
    model = StructuredCPCartographer(
        **{k: v for k, v in estimator.get_params().items() if k in names}
    )
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        warnings.simplefilter("ignore", MapWarning)
        model.fit(campaign.tensor, sensors=campaign.sensors)
    sites = _sites(model, campaign, known)
    _report([f"{hertz / 1e6:g} MHz" for hertz in known.frequencies[sites < 0]], known)
    _warn_of_clashes(sites, known)
    places = np.full((model.rank_, campaign.sensors.shape[1]), np.nan)
    for site, position in zip(sites, known.positions, strict=True):
        places[model.site_labels_ == site] = position
    read = sensors_with_readings(campaign.tensor)
    power, gains = audible_gains(model)[read].T, np.ones(len(read))
    gains[read] = Locator(campaign.sensors[read], eta=model.eta).fit(power, places).gains_
    if (floor := check_floor(estimator.noise_floor, *campaign.tensor.shape[:2])) is not None:
        estimator = clone(estimator).set_params(noise_floor=floor / gains[:, None])
    return replace(campaign, tensor=campaign.tensor / gains[:, None, None]), estimator, to_db(gains)


def _warn_of_clashes(sites: np.ndarray, known: Known) -> None:
    for site in np.unique(sites[sites >= 0]):
        if np.ptp(known.positions[sites == site], axis=0).any():
            names = [f"{hertz / 1e6:g} MHz" for hertz in known.frequencies[sites == site]]
            warnings.warn(
                f"{listed(names)} were heard as one site, but have different places in "
                f"{setting('known')}. The last one's is taken; check them, or keep one.",
                stacklevel=3,
            )


def pin_known(model: StructuredCPCartographer, campaign: Campaign, known: Known) -> None:
    """Put the sites of known frequencies at their places."""
    count, d = known.positions.shape
    blank = Fixes(np.zeros((count, d)), np.zeros((count, d, d)), np.zeros(count))
    fixes = as_known(blank, known.positions, campaign.sensors)
    for site, *fix in zip(_sites(model, campaign, known), *fixes, strict=True):
        move_site(model, site, *fix)


def _sites(model: StructuredCPCartographer, campaign: Campaign, known: Known) -> np.ndarray:
    """Return the site that sends on each known frequency, or -1. Of several, the likeliest."""
    sites, width = np.full(len(known.frequencies), -1), usual_step(campaign.frequencies) or np.inf
    for row, (hertz, position) in enumerate(zip(known.frequencies, known.positions, strict=True)):
        apart = np.nan_to_num(np.abs(campaign.frequencies - hertz), nan=np.inf)
        sending = (model.factors_.spectral[apart.argmin()] > ON) & model.gains_.any(axis=0)
        if apart.min() < width and sending.any():
            misses = np.linalg.norm(model.locations_ - position, axis=1)
            sites[row] = model.site_labels_[np.where(sending, misses, np.inf).argmin()]
    return sites
