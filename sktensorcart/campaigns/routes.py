"""Locate the transmitters that one moving receiver heard."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import clone

from sktensorcart._typing import Array, Indices
from sktensorcart.campaigns.labels import as_one_source, fit_each, for_packets
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.estimators.relocating import move_site
from sktensorcart.export.result import Findings, LazyMaps, Result
from sktensorcart.export.sources import Source, heard_during
from sktensorcart.io import Campaign
from sktensorcart.io.campaign import sparse_tensor
from sktensorcart.io.routes.places import distinct, first_visits
from sktensorcart.io.routes.route import Route
from sktensorcart.units import from_db

_UNHEARD = 10  # other places at most, for each at which a label was heard
# Kriging takes the cube of a map's places, so the labels after the first share this many.
_PLACES_IN_ALL, _FEWEST_PLACES, _FEWEST_HEARD = 20_000, 100, 25
_FEWEST_SWEPT = 8  # bins; fewer are more likely a list of known channels


def route_behind(campaign: Campaign) -> Route:
    """Return the readings that a route's campaign was made of, if it has not been changed."""
    route: Route = campaign.route
    read = route.campaign(route.bins)
    pairs = zip(_arrays(read), _arrays(campaign), strict=True)
    if read.labels != campaign.labels or not all(np.array_equal(*x, equal_nan=True) for x in pairs):
        raise ValueError(
            "This campaign was changed after read_route, but a route is mapped from its single "
            "readings. Select with read_route's label, band and period, or take its places for "
            "fixed sensors with dataclasses.replace(campaign, route=None)."
        )
    return route


def _arrays(campaign: Campaign) -> Iterator[Any]:
    yield from (campaign.shape, campaign.sensors, campaign.frequencies)
    held = sparse_tensor(campaign)
    yield from (held.sensors, held.bins, held.power)


def locate_on_route(
    route: Route, estimator: StructuredCPCartographer, count_sources: bool, estimate_floor: bool
) -> Findings:
    """Find the sources of a route.

    Each label or frequency is fitted from its own places, the most heard first, unless a sweep, a
    rank or `count_sources` asks for the sources of all frequencies together.
    """
    counting, groups = is_keyword(estimator.rank), [route.bins]
    if route.bins[0].label is not None or (counting and not (count_sources or _is_sweep(route))):
        estimator = as_one_source(estimator, estimate_floor)
        groups = [[each] for each in sorted(route.bins, key=lambda each: -len(each.rows))]
    elif not counting:
        estimator = for_packets(estimator, estimate_floor)
    result, parts = fit_each([route.campaign(each, pooled=True) for each in groups], estimator)
    result, mapped = _with_times(result, route, parts), parts[0]
    if mapped.labels and len(route.bins) > 1:
        scans, template = _Scans.of(route), clone(result.model)
        most = max(_PLACES_IN_ALL // len(parts), _FEWEST_PLACES)
        fits = [
            partial(_fit_with_unheard, template, scans, part, source, most if r else None)
            for r, (part, source) in enumerate(zip(parts, result.sources, strict=True))
        ]
        result, mapped = replace(result, model=fits[0]()), _with_unheard(scans, mapped)
        if result.maps is not None:
            result = replace(result, maps=LazyMaps([*fits]))
    return Findings(result, mapped, parts, route)


class _Scans(NamedTuple):
    """Which labels were logged at each of a route's P distinct places."""

    places: Array  # (P, d), sorted
    n_labels: Indices  # (P,)
    by_label: dict[str | None, Indices]  # its places, in the order of first visits

    @classmethod
    def of(cls, route: Route) -> Self:
        places, at = np.unique(route.positions, axis=0, return_inverse=True)
        own = {
            each.label: at.ravel()[each.rows[first_visits(route.positions[each.rows])[0]]]
            for each in route.bins
        }
        return cls(places, np.bincount(np.concatenate([*own.values()]), None, len(places)), own)


def _fit_with_unheard(
    estimator: Any, scans: _Scans, own: Campaign, source: Source, most: int | None
) -> Any:
    """Fit a label for its map only: the silence behind a sector antenna would push it forwards.

    It takes `most` of the places, or more if too few of those would have heard it.
    """
    mapped, model = _with_unheard(scans, own), clone(estimator)
    n_places = len(mapped.sensors)
    count = min(n_places, max(most or n_places, _FEWEST_HEARD * n_places // len(own.sensors)))
    # Both kinds are thinned alike, as the share that went unheard tells how fast the level falls.
    used = np.arange(count) * n_places // count
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model.fit(mapped.tensor[used], sensors=mapped.sensors[used])
    move_site(model, 0, source.position, source.covariance, source.outside)
    return model


def _with_unheard(scans: _Scans, own: Campaign) -> Campaign:
    """Add places nearby where other labels were logged, and this one was not."""
    visited = scans.by_label[(own.labels or [""])[0]]
    heard = KDTree(scans.places[visited])
    low, high = heard.mins, heard.maxes
    reach = (high - low).max()
    others = scans.places[scans.n_labels > np.bincount(visited, minlength=len(scans.places))]
    others = others[((others >= low - reach) & (others <= high + reach)).all(1)]
    distances = heard.query(others)[0]
    # A scan logs all that it hears at one place. Otherwise labels are logged in turn, and only a
    # longer silence than usual is a gap.
    in_scans = np.count_nonzero(distances == 0) > heard.n / 2
    usual = 0.0 if in_scans else 2 * np.quantile(heard.query(heard.data, [2])[0], 0.75)
    places = others[distances > usual]
    places = places[:: 1 + len(places) // (_UNHEARD * heard.n)]
    # As much thinner as the label's own places are, if those were pooled.
    places = places[np.arange(0, len(places) * len(own.sensors), heard.n) // len(own.sensors)]
    return replace(
        own,
        tensor=np.pad(own.tensor, ((0, len(places)), (0, 0), (0, 0)), constant_values=np.nan),
        sensors=np.vstack([own.sensors, places]),
        names=own.names + [""] * len(places),
    )


def _with_times(result: Result, route: Route, campaigns: list[Campaign]) -> Result:
    """Time each source by the readings of its strongest bin that stand 3 dB above the floor."""
    bins = {(each.label, str(each.frequency)): each for each in route.bins}
    floor = np.median(result.model.noise_floor_) if len(campaigns) == 1 else 0.0
    sources = []
    for n, source in enumerate(result.sources):
        campaign = campaigns[n if len(campaigns) > 1 else 0]
        # As text, an unknown frequency equals itself.
        rows = bins[source.label, str(campaign.frequencies[source.spectrum.argmax()])].rows
        heard = rows[from_db(route.levels[rows]) > 2 * floor]
        sources.append(heard_during(source, route.times[heard]))
    return replace(result, sources=sources)


def _is_sweep(route: Route) -> bool:
    """Tell whether most places have a whole spectrum, in which a bin need not be a transmitter."""
    steps = np.diff([each.frequency for each in route.bins])
    if len(route.bins) < _FEWEST_SWEPT or np.median(steps) > 1.1 * steps.min():
        return False
    return len(route.levels) > len(route.bins) * len(distinct(route.positions)) / 2
