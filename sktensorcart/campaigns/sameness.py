"""Tell whether two sightings of a source are at one place."""

import numpy as np
from scipy.stats import chi2

from sktensorcart.export.sources import Source

REGION = float(chi2.ppf(0.9, 2))  # the level of the error ellipses
_FEWEST = 4  # sensors that hear both
_ALIKE_DB = 2.5  # links vary less from day to day, and shadowing more from place to place


def are_apart(one: Source, other: Source, alike_db: float = _ALIKE_DB) -> bool:
    """Go by who hears them how well, which shadowing does not blur; failing that, by position."""
    if one.levels is not None and other.levels is not None:
        steps = one.levels - other.levels
        if len(steps := steps[np.isfinite(steps)]) >= _FEWEST:
            # The power may have changed, and so may the gains of a few receivers.
            misses = np.sort(np.square(steps - np.median(steps)))[: len(steps) - len(steps) // 5]
            return bool(misses.sum() > alike_db**2 * (len(misses) - 1))
    return _regions_differ(one, other)


def _regions_differ(one: Source, other: Source) -> bool:
    """Tell whether two positions differ by more than their joint 90% region."""
    step = (one.position - other.position)[:2]
    covariance = one.covariance[:2, :2] + other.covariance[:2, :2]
    return bool(np.isfinite(covariance).all() and step @ np.linalg.pinv(covariance) @ step > REGION)
