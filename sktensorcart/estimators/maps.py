"""Sum the sources into a map, and say how sure it is."""

import warnings

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.estimators.inputs import caller_level
from sktensorcart.exceptions import MapWarning
from sktensorcart.propagation.mapping import GainMap
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.separation.model import khatri_rao
from sktensorcart.solvers.solution import Solution

_LIKE_DB = 1.0  # by which a table may differ from path loss, and still be mapped as that


def outer_sum(gains: Array, spectra: Array, activity: Array) -> Array:
    """Sum the outer products of the factors' columns, pairing the two smaller factors first."""
    shape = (len(gains), len(spectra), len(activity))
    if len(gains) < len(activity):
        return (khatri_rao(gains, spectra) @ activity.T).reshape(shape)
    return (gains @ khatri_rao(spectra, activity).T).reshape(shape)


def map_deviation(
    fit: Solution, power: Array, errors: Array, spectra: Array, activity: Array, noise: Array
) -> Array:
    """Return the standard deviation in dB of a map's `power`, ``(M, F, T)``.

    `errors`, ``(M, R)``, are those of the gains, and `noise`, ``(F,)``, is a reading's variance.
    """
    checked, sites = fit.gain_map.checked, fit.site_labels
    # Independent errors combine by each source's share of the power. Those of a site are one.
    alone = (np.bincount(sites)[sites] == 1) | (not checked)
    squares = outer_sum(*(np.square(each[:, alone]) for each in (errors, spectra, activity)))
    for site in np.unique(sites[~alone]):
        squares += outer_sum(*(each[:, sites == site] for each in (errors, spectra, activity))) ** 2
    # What a slot's noise hides from all the sensors may be missing from the map, or spurious.
    hidden, power = np.sqrt(checked * noise / len(fit.gains)), np.where(power > 0, power, np.inf)
    return DB_PER_LN * np.hypot(np.sqrt(squares) / power, np.log1p(hidden[:, None] / power))


def warn_of_table(gain_map: GainMap) -> None:
    """Point to `predict` if the model gains hold more than a map can use."""
    excess = gain_map.excess
    unlike = excess is None or excess.shadowing.std_db > _LIKE_DB
    if gain_map.links.table is not None and gain_map.checked and unlike:
        apart = "" if excess is None else f" by {excess.shadowing.std_db:.0f} dB"
        warnings.warn(
            f"gamma_m differs from path loss{apart}, and holds gains to the sensors only, so this "
            "map is a guess between them. Where you can compute the gains to your places, call "
            "predict(gamma_m) with those.",
            MapWarning,
            stacklevel=caller_level(),
        )
