"""Tell the few places that lie far from all others, as a wrong position does."""

import numpy as np

from sktensorcart._typing import Array

_MANY = 40  # places; among fewer, a remote one is often meant
_FEW = 0.03  # of the places
_GAP = 2.0  # times as far from the middle as the last of the others


def remoteness(places: Array) -> Array:
    """Return how many times the others' radius each remote place is away, and else 0, ``(N,)``."""
    found = np.zeros(len(places))
    if len(places) < _MANY:
        return found
    # The mean of the inner half, unlike the median of each axis, turns with the places.
    reach = np.linalg.norm(places - places.mean(axis=0), axis=1)
    for _ in range(2):
        reach = np.linalg.norm(places - places[reach <= np.median(reach)].mean(axis=0), axis=1)
    outer = np.sort(reach)[-1 - int(_FEW * len(places)) :]
    radii = outer[:-1][(outer[1:] > _GAP * outer[:-1]) & (outer[:-1] > 0)]
    return np.where(reach > radii[0], reach / radii[0], 0.0) if radii.size else found


def without_remote(places: Array) -> Array:
    """Return the places that set the size of a scene."""
    is_remote = remoteness(places) > 0
    return places[~is_remote] if is_remote.any() else places
