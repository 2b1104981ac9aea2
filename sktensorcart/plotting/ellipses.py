"""The region in which a source lies with a probability of 90%."""

import numpy as np
from scipy.stats import chi2

from sktensorcart._typing import Array

LEVEL = 0.9
_REACH = float(np.sqrt(chi2.ppf(LEVEL, df=2)))


def error_ellipse(covariance: Array) -> tuple[float, float, float]:
    """Return the long and short half-axes in the x-y plane, and the long one's angle in degrees."""
    variances, directions = np.linalg.eigh(covariance[:2, :2])
    short, long = _REACH * np.sqrt(variances.clip(min=0.0))
    return float(long), float(short), float(np.degrees(np.arctan2(*directions[::-1, 1])))
