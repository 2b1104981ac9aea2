"""Separate with the help of geometry, which alone tells a floor from a source that is never off."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.channel.shadowing import DB_PER_LN
from sktensorcart.channel.steady import LEAST_SENSORS, weigh_steady_source
from sktensorcart.solvers.separation.gains import fit_gains
from sktensorcart.solvers.separation.result import Separation, Settings
from sktensorcart.solvers.separation.separate import separate

# The odds against a source that fills the band, and against one that is all there is in one bin.
_ODDS, _ODDS_IN_ONE_BIN = 100.0, 10.0
_LEAST_RANGE = 10 ** (8 / 10)  # like receivers' floors differ by up to 8 dB
_FLOOR_ERROR = 2.0 / DB_PER_LN  # relative, of a floor that is only seen under a source
_ROUNDING = 1e-9  # of a sensor's loudest source: a lower "floor" is what the descent left over


def separate_with_steady(
    Y: Any, settings: Settings, sensors: Array | None
) -> tuple[Separation, Any]:
    """Like `separate`, but steady levels that follow distance from some place are a source too."""
    separation, Y = separate(Y, settings)
    reader = separation.reader
    alone = not reader.gains.size
    if sensors is None or (settings.floor is not None and not alone):
        return separation, Y
    levels = reader.floor.mean(axis=1)
    if settings.floor is not None:  # one slot of one bin has no other way to show a source
        levels = fit_gains(Y, *(np.ones((size, 1)) for size in Y.shape[1:]))[0][:, 0] - levels
    read = reader.weights.any(axis=1)
    clear = read & (levels > _ROUNDING * reader.gains.max(axis=1, initial=0.0))
    if not alone:  # nor is a floor that is lost in its own noise a level
        clear &= np.square(levels) > reader.noise.quiet.mean(axis=1) / Y.shape[2]
    if clear.sum() < max(LEAST_SENSORS, read.sum() / 2):
        return separation, Y
    # One loud receiver looks just like a source beside it, so the others must show it too.
    others = clear & (levels < levels[clear].max())
    if not others.any() or levels[others].max() < _LEAST_RANGE * levels[others].min():
        return separation, Y
    log_odds, under = weigh_steady_source(sensors[clear], levels[clear])
    one_bin = alone and Y.shape[1] == 1
    if not one_bin and log_odds > np.log(_ODDS):
        log_odds = weigh_steady_source(sensors[others], levels[others])[0]
    if log_odds < np.log(_ODDS_IN_ONE_BIN if one_bin else _ODDS):
        return separation, Y
    if settings.floor is not None:
        return separate(Y, settings, least=1)

    floor = reader.floor.copy()
    floor[clear] = np.minimum(floor[clear], under[:, None])
    lifted = levels - floor.mean(axis=1)
    separation, Y = separate(Y, settings._replace(floor=floor), least=1)
    gains, errors = separation.reader.gains, separation.gain_errors.copy()
    # The source that took over what was lifted off the floor has the floor's error too.
    taken, lifted = np.log1p(gains[clear].T / under), np.log1p(np.abs(lifted[clear]) / under)
    steady = np.abs(taken - lifted).sum(axis=1).argmin()
    errors[clear, steady] = np.hypot(errors[clear, steady], _FLOOR_ERROR * under)
    return separation._replace(gain_errors=errors), Y
