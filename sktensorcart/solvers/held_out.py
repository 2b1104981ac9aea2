"""Predict each sensor's readings from the other sensors, by the map and by plain kriging."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.kriging import Kriging
from sktensorcart.propagation.links import Links
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.separation.blocks import sample_slots
from sktensorcart.solvers.separation.model import medians
from sktensorcart.solvers.solution import Solution

_CELLS, _CELLS_WITH_GAPS = 48, 8
_FEWEST, _TUNING = 5, 150  # sensors
_ON = 0.1
_VARIOGRAMS = np.array(list(product((0.1, 0.4, 1.6), (0.01, 0.2, 0.6)))).T[:, :, None, None]
_HOPELESS = 10.0  # dB; such readings are of bursts that only some sensors caught, and judge no map
_UNHEARD = 0.2  # a share of the sensors
_WORSE, _SURE = 1.1, 2.0  # a ratio of errors, and standard errors


class HeldOut(NamedTuple):
    """RMS errors in dB, and whether the map's is clearly the larger."""

    own: float
    kriging: float
    is_worse: bool

    def in_words(self) -> str:
        """Say that it is."""
        return (
            f"The map misses held-out sensors by {self.own:.1f} dB, but plain kriging only by "
            f"{self.kriging:.1f} dB. Sources may be miscounted, or the levels may not follow "
            "distance. Check the sensors' positions, or map with baselines.krige_slices."
        )


def check_held_out(Y: Any, fit: Solution) -> HeldOut | None:
    """Compare both in a sample of the bins and slots in which a source is on."""
    gain_map = fit.gain_map
    links, fields = gain_map.links, gain_map.fields
    if not fields or links.sensors is None:
        return None
    sensors = max((field.sensors for field in fields), key=len)
    sample, sampled = sample_slots(Y)
    activity, sample = fit.activity[sampled], sample[sensors]
    alive = fit.gains.max(axis=0) > 0
    on = (fit.spectra * alive) @ activity.T > _ON
    cells = np.flatnonzero(on & ((sample > 0).sum(axis=0) >= _FEWEST))
    if not cells.size:
        return None
    count = _CELLS_WITH_GAPS if np.isnan(sample).any() else _CELLS
    bins, slots = np.unravel_index(np.random.default_rng(0).permutation(cells)[:count], on.shape)
    gains = fit.gains.copy()
    for source, (field, left) in enumerate(zip(fields, gain_map.left_out, strict=True)):
        if left is not None and alive[source]:
            gains[field.sensors, source] = np.exp(left[1])
    mapped = gains[sensors] @ (fit.spectra[bins] * activity[slots]).T
    mapped += medians(fit.reader.floor[:, bins][sensors].T)
    readings = sample[:, bins, slots]
    # Noise that scatters about zero hides what is under it.
    negative = readings[readings < 0]
    least = np.sqrt(np.square(negative).mean()) if negative.size else readings[readings > 0].min()
    levels = np.log(np.maximum(readings, least))
    misses = levels - np.log(np.maximum(mapped, least)), _kriging_misses(levels, sensors, links)
    read = ~np.isnan(levels)
    own, kriged = (np.square(np.where(read, each, 0.0)) for each in misses)
    # Neither one sensor nor one slot may decide.
    excesses = (own - kriged).sum(axis=0), (own - kriged).sum(axis=1)
    is_sure = all(x.mean() > _SURE * x.std() / np.sqrt(len(x)) for x in excesses)
    own_db, kriged_db = (float(DB_PER_LN * np.sqrt(x.sum() / read.sum())) for x in (own, kriged))
    # Where gaps are bounds, only the lucky links are left to judge by, and kriging overrates all.
    is_fair = np.mean(~fit.reader.weights[sensors].any(axis=1)) < _UNHEARD and kriged_db < _HOPELESS
    return HeldOut(own_db, kriged_db, bool(is_sure and is_fair and _WORSE * kriged_db < own_db))


def _kriging_misses(levels: Array, sensors: Indices, links: Links) -> Array:
    """Krige each slice's `levels`, ``(n, K)``, under the variogram that suits it best."""
    misses, read = np.full(levels.shape, np.nan), ~np.isnan(levels)
    distances = links.distances_among(sensors) / links.extent
    alike: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(read.T):
        alike.setdefault(pattern.tobytes(), []).append(column)
    for columns in map(np.array, alike.values()):
        rows = np.flatnonzero(read[:, columns[0]])
        some = rows[:: -(-len(rows) // _TUNING)]
        trials = Kriging(_correlations(distances[np.ix_(some, some)], *_VARIOGRAMS))
        choices = trials.deviance(levels[np.ix_(some, columns)]).argmin(axis=0)
        if len(some) == len(rows):
            cells = np.ix_(rows, columns)
            misses[cells] = np.choose(choices, trials.held_out_misses(levels[cells]))
            continue
        for choice in np.unique(choices):
            cells = np.ix_(rows, columns[choices == choice])
            kriging = Kriging(_correlations(distances[np.ix_(rows, rows)], *_VARIOGRAMS[:, choice]))
            misses[cells] = kriging.held_out_misses(levels[cells])
    return misses


def _correlations(distances: Array, length: Array, nugget: Array) -> Array:
    return (1 - nugget) * np.exp(-distances / length) + nugget * np.eye(len(distances))
