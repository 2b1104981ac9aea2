"""Separate with the help of geometry, which alone tells a floor from a source that is never off."""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import kendalltau

from sktensorcart._pacing import Steps, cost
from sktensorcart._typing import Array, Mask
from sktensorcart.locating.steady import LEAST_SENSORS, weigh_steady_source
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.band import Band
from sktensorcart.solvers.separation.carriers import is_steady
from sktensorcart.solvers.separation.earlier import WIDE
from sktensorcart.solvers.separation.gains import fit_gains
from sktensorcart.solvers.separation.result import Separation, Settings
from sktensorcart.solvers.separation.separate import WarmStart, search_band

# The odds against a source that fills the band, and against one that is all there is in one bin.
_ODDS, _ODDS_IN_ONE_BIN = 100.0, 10.0
_LEAST_RANGE = 10 ** (8 / 10)  # like receivers' floors differ by up to 8 dB
_CHANCE = 0.002  # that gaps fall on the quiet sensors for no reason
_FLOOR_ERROR = 2.0 / DB_PER_LN  # relative, of a floor that is only seen under a source
_ROUNDING = 1e-9  # of a sensor's loudest source: a lower "floor" is what the descent left over


class LiftedFloor(NamedTuple):
    """A floor from which a steady source was taken, at the sensors where that was `clear`."""

    clear: Mask  # (N,)
    under: Array  # (n,), what is left
    lifted: Array  # (n,)


class Detected(NamedTuple):
    """The components that the data prove, and the search from which more can be guessed."""

    separation: Separation
    strength: Array  # (R,), the chi-square that each explains; 0 for a guess
    steady: Mask  # (R,), whether each is always on
    band: Band
    floor: LiftedFloor | None

    @classmethod
    def of(cls, band: Band, least: int, floor: LiftedFloor | None = None) -> Steps["Detected"]:
        """Finish the search with at least so many components."""
        separation, sources = yield from band.finish(band.settings.rank, least)
        if floor is not None:
            # The source that took over what was lifted off the floor has the floor's error too.
            clear, under, lifted = floor
            taken = np.log1p(separation.reader.gains[clear].T / under)
            steady = np.abs(taken - np.log1p(np.abs(lifted) / under)).sum(axis=1).argmin()
            errors = separation.gain_errors.copy()
            errors[clear, steady] = np.hypot(errors[clear, steady], _FLOOR_ERROR * under)
            separation = separation._replace(gain_errors=errors)
        lasting = is_steady(sources.activity)
        if band.recalled:  # so has one that fills the band over a floor that may have drifted
            level = np.median(separation.reader.floor, axis=1)
            unsure = np.outer(level, lasting & (sources.spectra.mean(axis=0) > WIDE))
            errors = np.hypot(separation.gain_errors, _FLOOR_ERROR * unsure)
            separation = separation._replace(gain_errors=errors)
        return cls(separation, sources.strength, lasting, band, floor)

    def with_guesses(self, count: int) -> Steps["Detected"]:
        """Return `count` components: those that are proven, and the best guesses at the rest."""
        return self.of(self.band, count, self.floor)

    def with_sparsity(self, lambda_b: float) -> Steps["Detected"]:
        """Finish the same search under another weight on the spectra."""
        band = self.band.with_sparsity(lambda_b)
        count = len(self.strength)  # under a given rank, the guesses are needed again
        return self.of(band, min(count, 1) if band.settings.rank is None else count, self.floor)


def separate_with_steady(
    Y: Any, settings: Settings, sensors: Array | None, least: int, start: WarmStart | None = None
) -> Steps[tuple[Detected, Any]]:
    """Like `separate`, but steady levels that follow distance from some place are a source too."""
    band, Y = yield from search_band(Y, settings, start)
    found = yield from Detected.of(band, least)
    reader = found.separation.reader
    if sensors is None or band.recalled or (settings.floor is not None and reader.gains.size):
        return found, Y
    yield cost(reader.floor.size, 4)
    levels = reader.floor.mean(axis=1)
    if settings.floor is not None:  # one slot of one bin has no other way to show a source
        levels = fit_gains(Y, *(np.ones((size, 1)) for size in Y.shape[1:]))[0][:, 0] - levels
    if (steady := _steady_source(levels, reader, sensors, band, Y.shape[2])) is None:
        return found, Y
    lifted = None
    if settings.floor is None:
        clear, under = steady
        floor = reader.floor.copy()
        floor[clear] = np.minimum(floor[clear], under[:, None])
        lifted = LiftedFloor(clear, under, (levels - floor.mean(axis=1))[clear])
        band, Y = yield from search_band(Y, settings._replace(floor=floor), start)
        if (freed := band.with_free_floor()) is not None:
            band, lifted = freed, None
    return (yield from Detected.of(band, 1, lifted)), Y


def _steady_source(
    levels: Array, reader: ActivityReader, sensors: Array, band: Band, n_slots: int
) -> tuple[Mask, Array] | None:
    """If the steady `levels` hold a source, return where they are clear and the floor there."""
    alone, read = not reader.gains.size, reader.weights.any(axis=1)
    clear = read & (levels > _ROUNDING * reader.gains.max(axis=1, initial=0.0))
    if not alone:  # nor is a floor that is lost in its own noise a level
        clear &= np.square(levels) > reader.noise.quiet.mean(axis=1) / n_slots
    if clear.sum() < max(LEAST_SENSORS, read.sum() / 2):
        return None
    one_bin = alone and reader.floor.shape[1] == 1
    if one_bin and _quiet_ones_hear_less(levels[clear], band.count_readings()[clear]):
        return clear, weigh_steady_source(sensors[clear], levels[clear])[1]
    # One loud receiver looks just like a source beside it, so the others must show it too.
    others = clear & (levels < levels[clear].max())
    if not others.any() or levels[others].max() < _LEAST_RANGE * levels[others].min():
        return None
    log_odds, under = weigh_steady_source(sensors[clear], levels[clear])
    if not one_bin and log_odds > np.log(_ODDS):
        log_odds = weigh_steady_source(sensors[others], levels[others])[0]
    return (clear, under) if log_odds >= np.log(_ODDS_IN_ONE_BIN if one_bin else _ODDS) else None


def _quiet_ones_hear_less(levels: Array, n_read: Array) -> bool:
    """Tell a log of what was heard. A receiver that logs its floor has a reading however quiet."""
    return bool(kendalltau(levels, n_read, alternative="greater").pvalue < _CHANCE)
