"""Sensors that each read only a few slots, so that only the map ties one slot to the next."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sktensorcart._pacing import complete
from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.activity import SlotActivity
from sktensorcart.solvers.separation.blocks import as_block, map_blocks, sample_slots
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.steady import Detected, separate_with_steady

_MOST_SLOTS, _MOST_SHARE = 4, 0.35  # that a typical sensor reads
_FEWEST_IN_SLOT = 4  # sensors
_NEIGHBOURS, _ROUNDS = 4, 8
_HEARD = 3.0  # standard errors
_OFF = 0.02  # of a source's peak: what is left of it then says nothing of its gains
ACTIVITY_ERROR = 0.1  # relative


class Visits(NamedTuple):
    """The V pairs of a sensor and a slot that have readings."""

    sensors: Indices
    slots: Indices
    power: Array  # (V, F)


def find_visits(Y: Any) -> Visits | None:
    """Return the visits, if the sensors roam."""
    n_sensors, n_bins, n_slots = Y.shape
    if n_sensors * _MOST_SHARE < _FEWEST_IN_SLOT or n_slots * _MOST_SHARE < 1:
        return None
    if not np.isnan(as_block(Y[:, :1, :1])).any():
        return None
    if np.isfinite(sample_slots(Y)[0]).any(axis=1).mean() > _MOST_SHARE:
        return None

    def visits(block: Array, slots: slice) -> tuple[Indices, Indices, Array]:
        block = block.reshape(n_sensors, n_bins, -1)
        n, t = np.nonzero(np.isfinite(block).any(axis=1))
        return n, t + slots.start, block[n, :, t]

    found = Visits(*map(np.concatenate, zip(*map_blocks(Y, visits), strict=True)))
    if not found.slots.size:
        return None
    each, together = (np.median(np.unique(x, return_counts=True)[1]) for x in found[:2])
    return found if each <= _MOST_SLOTS and together >= _FEWEST_IN_SLOT else None


def separate_roaming(
    visits: Visits, places: Array, n_slots: int, settings: Settings
) -> tuple[Detected, SlotActivity]:
    """Separate all visits as one slot, and then part each source's gains from its activity."""
    floor = None if settings.floor is None else settings.floor[visits.sensors]
    if (earlier := settings.earlier) is not None:
        earlier = earlier._replace(power=earlier.power[visits.sensors])
    found = complete(
        separate_with_steady(
            visits.power[:, :, None],
            settings._replace(floor=floor, earlier=earlier),
            places[visits.sensors],
            settings.rank or 0,
        )
    )[0]
    reader, errors = found.separation.reader, found.separation.gain_errors
    rank = errors.shape[1]
    activity, gains = np.zeros((n_slots, rank)), np.zeros((len(places), rank))
    precision = np.zeros_like(gains)
    for r, (levels, error) in enumerate(zip(reader.gains.T, errors.T, strict=True)):
        activity[:, r] = _activity(levels, error, visits.slots, places[visits.sensors], n_slots)
        on = activity[visits.slots, r]
        weights = (on > _OFF) * on / np.square(np.maximum(error, 1e-8 * levels.max() or 1.0))
        precision[:, r] = np.bincount(visits.sensors, weights * on, len(places))
        gains[:, r] = np.bincount(visits.sensors, weights * levels, len(places))
    with np.errstate(divide="ignore"):
        gains, errors = gains / np.where(precision > 0, precision, 1.0), precision**-0.5

    rows = np.zeros(len(places), np.intp)
    rows[visits.sensors] = np.arange(len(visits.sensors))
    read = np.isin(np.arange(len(places)), visits.sensors)[:, None]
    reader = replace(
        reader,
        gains=gains,
        floor=np.where(read, reader.floor[rows], np.median(reader.floor, axis=0)),
        weights=reader.weights[rows] * read,
        noise=reader.noise._replace(quiet=reader.noise.quiet[rows]),
    )
    separation = found.separation._replace(reader=reader, gain_errors=errors)
    steady = activity[np.unique(visits.slots)].min(axis=0) > _OFF
    return found._replace(separation=separation, steady=steady), as_visited(activity, visits)


def as_visited(activity: Array, visits: Visits) -> SlotActivity:
    """Give the activity, ``(T, R)``, the errors that it has when other sensors read each slot."""
    n_slots, rank = activity.shape
    sureness = np.isin(np.arange(n_slots), visits.slots)[:, None] / np.full(rank, _OFF / 10) ** 2
    return SlotActivity(
        activity, sureness, np.full_like(activity, ACTIVITY_ERROR), np.ones(n_slots)
    )


def _activity(levels: Array, errors: Array, slots: Indices, places: Array, n_slots: int) -> Array:
    """Return by how much each slot's levels exceed those of their neighbours in other slots."""
    groups = {t: np.flatnonzero(slots == t) for t in np.unique(slots).tolist()}
    heard, activity = levels > _HEARD * errors, np.zeros(n_slots)
    activity[list(groups)] = [np.quantile(levels[own], 0.75) for own in groups.values()]
    for round_ in range(_ROUNDS):
        activity /= activity.max() or 1.0
        used = np.flatnonzero(heard & (activity[slots] > _OFF))
        if len(np.unique(slots[used])) < 2:
            break
        logs = np.log(levels[used] / activity[slots[used]])
        count = min(4 * _NEIGHBOURS, len(used))
        near = KDTree(places[used]).query(places, np.arange(1, count + 1))[1]
        others = slots[used][near] != slots[:, None]
        others &= others.cumsum(axis=1) <= _NEIGHBOURS
        expected = np.exp((logs[near] * others).sum(axis=1) / np.maximum(others.sum(axis=1), 1))
        # Only where it would be heard if it were on can a level show that it is off.
        telling = others.any(axis=1) & (expected > _HEARD * errors)
        for t, own in groups.items():
            if (ratios := np.sort((levels / expected)[own[telling[own]]])).size:
                middle = ratios[len(ratios) // 5 : len(ratios) - len(ratios) // 5]
                new = np.exp(np.log(middle).mean()) if middle[0] > 0 else np.median(middle)
                # Half a step, or two slots would swap their errors for ever.
                activity[t] = np.sqrt(new * activity[t]) if round_ else new
    return activity / (activity.max() or 1.0)
