"""Treat a receiver's faults as missing readings: spikes, dropouts, stuck output and notches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sktensorcart._compiled import Cube, OutFlags, Vector, compiled, helper
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.blocks import as_block, blank_slots, is_dask, sample_slots
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import quantile

_HEIGHT = 30.0  # over the neighbours and the sensor's usual level
_HEIGHT_IN_MEANS = 5.0
_REACH = 2  # slots on each side that a spike is compared with
_NOTCH = 0.35  # of the floor's shape at the other sensors
_SPECTRUM = 4  # bins; in fewer, power in all of them may be a source
_STIR = 2.5  # at another sensor, this corroborates a burst
_CATCH = 5.0  # over a sensor's lower quartile

Expectation = Callable[[Array], Array]  # from some slots, (N, F, T), to the fit's power in them


def find_spikes(block: Array, levels: Array, height: float) -> tuple[np.ndarray, ...]:
    """Return the indices of spikes in ``(N, F, T)``, given each sensor's usual magnitude.

    A spike towers over the slots on both sides of it, at one sensor only. A transmitter's short
    burst lifts other sensors too, and is kept.
    """
    assert len(levels) == len(block)
    towering = np.zeros(block.shape, bool)
    _flag_towering(block, levels, height, towering)
    sensors, bins, slots = np.unravel_index(np.flatnonzero(towering), block.shape)
    # A burst towers at many sensors, and its witnesses are counted only once.
    cells, cell = np.unique(bins * block.shape[2] + slots, return_inverse=True)
    in_bins, in_slots = np.divmod(cells, block.shape[2])
    near = in_slots[:, None] + np.arange(-_REACH, _REACH + 1)
    inside = near.clip(0, block.shape[2] - 1)
    nearby = np.where(near == inside, block[:, in_bins[:, None], inside], -np.inf)
    others, usual = nearby[..., _REACH], np.fmax(_beside(nearby)[..., _REACH], levels[:, None])
    present = (~np.isnan(others)).sum(axis=0)
    witnesses = (others > _STIR * usual).sum(axis=0) - 1
    alone = (present >= 4) & (witnesses < np.clip(present // 4, 1, np.maximum(present // 8, 2)))
    return sensors[alone[cell]], bins[alone[cell]], slots[alone[cell]]


@helper
def _lower(block: Cube, n: int, f: int, first: int) -> float:
    """Return the lower of the readings in two slots, or NaN if there is none."""
    if not 0 <= first < block.shape[2] - 1:
        return np.nan
    return np.fmin(block[n, f, first], block[n, f, first + 1])


@compiled
def _flag_towering(block: Cube, levels: Vector, height: float, flags: OutFlags) -> None:
    """Flag the readings that are `height` times their sensor's level and what is `_beside` them."""
    n_sensors, n_bins, n_slots = block.shape
    for n in range(n_sensors):
        for f in range(n_bins):
            least, n_loud = height * levels[n], 0
            for t in range(n_slots):
                n_loud += block[n, f, t] > least
            for t in range(n_slots if n_loud else 0):
                if block[n, f, t] > least:
                    beside = np.fmax(_lower(block, n, f, t - 2), _lower(block, n, f, t + 1))
                    flags[n, f, t] = block[n, f, t] > height * beside


def _beside(series: Array) -> Array:
    """Return the level on the higher side of each reading, or NaN if neither side was read."""
    # The lower of two neighbours on each side, so that two spikes in a row do not hide each other.
    lower = np.fmin(series[..., 1:], series[..., :-1])
    beside = np.full(series.shape, np.nan)
    beside[..., 2:] = lower[..., :-1]
    np.fmax(beside[..., :-2], lower[..., 1:], out=beside[..., :-2])
    return beside


def _despiked(block: Any, levels: Array, expected: Expectation | None) -> Array:
    cleaned = np.array(as_block(block), order="C")
    sensors, bins, slots = spikes = find_spikes(cleaned, levels, _HEIGHT)
    if expected is not None and slots.size:
        some, places = np.unique(slots, return_inverse=True)
        left = cleaned[spikes] > _STIR * expected(cleaned[:, :, some])[sensors, bins, places]
        spikes = sensors[left], bins[left], slots[left]
    cleaned[spikes] = np.nan
    return cleaned


@dataclass(frozen=True)
class _Despiked:
    """A tensor whose slots are cleaned as they are read."""

    raw: Any
    levels: Array
    expected: Expectation | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.raw.shape

    def __getitem__(self, key: Any) -> Array:
        """Read ``[:, :, slots]``, each slot with its neighbours, so that blocks do not matter."""
        n_slots = self.shape[2]
        wanted = np.arange(n_slots)[key[2]]
        needed = np.unique(
            np.clip(wanted[:, None] + np.arange(-_REACH, _REACH + 1), 0, n_slots - 1)
        )
        run, kept = _as_slice(needed), _as_slice(np.searchsorted(needed, wanted))
        return _despiked(self.raw[:, :, run], self.levels, self.expected)[:, :, kept]


def _as_slice(slots: Indices) -> Indices | slice:
    """Return a slice for rising `slots` that have no hole, as indexing with it copies nothing."""
    return slice(slots[0], slots[-1] + 1) if np.ptp(slots) < len(slots) else slots


def _usual_levels(Y: Any) -> Array:
    sample = np.abs(sample_slots(Y, 2**14)[0]).reshape(Y.shape[0], -1)
    levels = quantile(sample, ~np.isnan(sample), 0.5)
    # Where most readings are exactly zero there is no noise, and so no glitch.
    return np.where(levels > 0, levels, np.inf)


def has_spikes(Y: Any, runs: Means) -> bool:
    """Tell whether the means of the `runs` of `Y` show a spike."""
    height = max(_HEIGHT / max(runs.sizes.max(), 1e-9), _HEIGHT_IN_MEANS)
    means = runs.power if runs.counts.all() else np.where(runs.seen, runs.power, np.nan)
    return bool(find_spikes(means, _usual_levels(Y), height)[0].size)


def without_spikes(Y: Any, expected: Expectation | None = None) -> Any:
    """Return a view of `Y` with gaps for its spikes, but for those that a fit `expected`."""
    levels = _usual_levels(Y)
    if is_dask(Y):
        return Y.rechunk({0: -1, 1: -1}).map_overlap(
            partial(_despiked, levels=levels, expected=expected),
            depth={2: _REACH},
            boundary="none",
            meta=np.empty((0, 0, 0)),
        )
    cleaned = _Despiked(Y, levels, expected)
    return cleaned[:, :, :] if np.prod(Y.shape) <= 2**20 else cleaned


def are_out_of_step(Y: Any) -> bool:
    """Tell whether what look like spikes are bursts, which sweeping receivers catch one at a time.

    Such catches recur in the same few bins at several sensors, coincide no more than by chance, and
    are all that the band holds.
    """
    block = sample_slots(Y, 2**20)[0]
    n_sensors, _, n_slots = block.shape
    rows = block.reshape(n_sensors, -1)
    low = quantile(rows, ~np.isnan(rows), 0.25)[:, None, None]
    raised = (block > _CATCH * low) & (low > 0)
    catches, together = raised.sum(axis=2), raised.sum(axis=0)
    recurring = (catches > 1 + 10 * np.median(catches)).sum(axis=0) >= max(3, n_sensors / 3)
    if recurring.sum() < 2 or catches.max() > n_slots / 4:  # one bin's glitch; or a lasting source
        return False
    pairs = (together * (together - 1)).sum(axis=1) / 2
    by_chance = (np.square(catches.sum(axis=0)) - np.square(catches).sum(axis=0)) / (2 * n_slots)
    return bool((pairs <= 2 * by_chance + 5).all())


def zeros_are_dropouts(Y: Any) -> bool:
    """Tell whether zeros are so rare that a slot full of them is a dropout, and not silence."""
    sample = sample_slots(Y, 2**14)[0]
    return bool(np.count_nonzero(sample == 0) < 0.25 * np.count_nonzero(~np.isnan(sample)))


def has_started(slot: Array) -> bool:
    """Tell whether a slot shows a floor, so that zeros before it were receivers not yet running."""
    return bool(slot.shape[1] >= _SPECTRUM and slot.all() and np.nan_to_num(slot).any())


def without_faults(slot: Array, earlier: Sequence[Array]) -> Array:
    """Return a copy of a stream's newest ``(N, F)`` slot, without a dropout or stuck sensors."""
    slot, block = np.array(slot), slot[:, :, None]
    if earlier and blank_slots(block)[0] and zeros_are_dropouts(np.dstack(earlier)):
        slot[:] = np.nan
    slot[_stuck(block, ~np.isnan(block))] = np.nan
    return slot


def _stuck(power: Array, seen: Mask) -> Mask:
    """Flag the sensors that give one constant while most others vary."""
    high = power.max(axis=(1, 2), where=seen, initial=-np.inf)
    low = power.min(axis=(1, 2), where=seen, initial=np.inf)
    judged = seen.sum(axis=(1, 2)) >= 8
    constant = judged & (high - low <= 1e-12 * np.abs(high))
    return constant & (constant.sum() < judged.sum() / 2)


def without_stuck(means: Means) -> Means:
    """Leave out the stuck sensors."""
    working = ~_stuck(means.power, means.seen)[:, None, None]
    if working.all():
        return means
    return means._replace(power=means.power * working, counts=means.seen * working * means.counts)


def without_notches(means: Means, baseline: Array) -> Means:
    """Leave out the bins in which one receiver's floor dips, as where its hops join.

    Nothing subtracts from a floor, so such a dip takes as much from every source.
    """
    notches = baseline < _NOTCH * np.median(baseline, axis=0)
    if not notches.any():
        return means
    return means._replace(counts=means.counts * means.seen * ~notches[:, :, None])
