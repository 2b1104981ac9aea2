"""Tell a floor from a source that lies on it in every slot, by the floor of an earlier time."""

from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.model import Components, quantile, ratio

_RISE = 10 ** (4.5 / 10)  # more than floors drift
_REGAINED = 0.1  # share of the receivers whose gain may have changed by any amount; one at least
_FAINT = 0.1  # of the floor: a known source that adds less does not hide it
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
    """Return the floor, ``(N, F)``, if sources are part of the `apparent` one, and else None.

    `seen`, ``(N, F, K)``, tells the cells with readings. In sight, a floor is taken as it appears.
    Under a source it is the earlier one, moved as far as the receiver's other bins have moved.
    """
    read, old = seen.any(axis=2), earlier.power
    known = read & ~np.isnan(old)
    risen = known & (apparent > _RISE * (old + earlier.errors)) & earlier.settled
    shared = risen.sum(axis=0) > np.maximum(_REGAINED * known.sum(axis=0), 1)
    lasting = _lasting_power(earlier.sources, seen)
    hidden = shared | (lasting > _FAINT * old)
    if not hidden.any():
        return None

    in_sight = known & ~hidden & (old > 0)
    in_sight &= in_sight.sum(axis=1, keepdims=True) >= _IN_SIGHT * known.sum(axis=1, keepdims=True)
    drift = np.where(in_sight.any(axis=1), quantile(ratio(apparent, old), in_sight, 0.5), 1.0)
    under = old * drift[:, None]
    swallowed = apparent - under > np.minimum(lasting, under / 2) / 2 + 2 * earlier.errors
    if not (known & hidden & (shared | swallowed)).any():
        return None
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
