"""Tell a floor from a source that lies on it in every slot, by the floor of an earlier time."""

from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.model import Components, quantile, ratio

_RISE = 10 ** (4.5 / 10)  # more than floors drift
_REGAINED = 0.1  # share of the receivers whose gain may have changed by any amount; one at least
WIDE = 0.5  # the mean of a spectrum that peaks at 1 and fills the band
_FAINT = 0.1  # of the floor: a known source that adds less does not hide it
_LEAST_TAKEN = 0.2  # of one bin's reading
_IN_SIGHT = 0.25  # share of a receiver's bins that show how its floor has drifted


class EarlierFloor(NamedTuple):
    """The floor as it was last seen, and the sources that have been seen to come on since."""

    power: Array  # (N, F), NaN where it is not known
    errors: Array | float  # (N, F)
    settled: bool  # whether it is sure enough to prove a source that nobody saw start
    sources: Components | None  # with their activity in the groups of slots at hand

    @classmethod
    def of_another_run(cls, power: Array) -> Self:
        """Return a floor that is all that is known of its time."""
        return cls(power, 0.0, True, None)


def floor_under_sources(apparent: Array, seen: Mask, earlier: EarlierFloor) -> Array | None:
    """Return the floor, ``(N, F)``, if sources keep a fit from finding it, and else None.

    `seen`, ``(N, F, K)``, tells the cells with readings. In sight, a floor is the `apparent` one.
    Under a source it is the earlier one, moved as far as the receiver's other bins have moved.
    """
    read, old = seen.any(axis=2), earlier.power
    known = read & ~np.isnan(old)
    risen = known & (apparent > _RISE * (old + earlier.errors)) & earlier.settled
    shared = risen.sum(axis=0) > np.maximum(_REGAINED * known.sum(axis=0), 1)
    lasting = _lasting_power(earlier.sources, seen)
    hidden = shared | (lasting > _FAINT * old)
    # A fit could trade the floor's level for that of a source of the same shape.
    sources = earlier.sources
    wide = sources is not None and (sources.spectra.mean(axis=0) > WIDE).any()
    if not hidden.any():
        return apparent if wide else None

    in_sight = known & ~hidden & (old > 0)
    in_sight &= in_sight.sum(axis=1, keepdims=True) >= _IN_SIGHT * known.sum(axis=1, keepdims=True)
    drift = np.where(in_sight.any(axis=1), quantile(ratio(apparent, old), in_sight, 0.5), 1.0)
    under = old * drift[:, None]
    swallowed = apparent - under > np.minimum(lasting, under / 2) / 2 + 2 * earlier.errors
    # In a skirt or two that is ripple. It must have taken most of what some receiver hears.
    shares = np.where(known & hidden, ratio(lasting, under + lasting), 0.0)
    taken = (shares * swallowed).sum(axis=1) > np.maximum(shares.sum(axis=1) / 2, _LEAST_TAKEN)
    if not (shared.any() or taken.any()):
        return apparent if wide else None
    # Receivers are alike, so the others stand in for one whose floor was never seen.
    unknown = np.isnan(old)
    others = np.where(unknown.all(axis=0), np.inf, quantile(under.T, ~unknown.T, 0.5))
    under = np.where(unknown, np.where(hidden.any(axis=0), others, np.inf), under)
    floor = np.where(in_sight, apparent, np.minimum(apparent, under))
    return np.where(read | unknown, floor, under)


def _lasting_power(sources: Components | None, seen: Mask) -> Array:
    """Return the least that the `sources` add to any reading of each fibre, ``(N, F)``."""
    if sources is None or not sources.rank:
        return np.zeros(seen.shape[:2])
    return np.where(seen.any(axis=2), sources.signal().min(axis=2, where=seen, initial=np.inf), 0.0)
