"""Tell decibels from linear power, and convert to the latter."""

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart.io.messages import warn
from sktensorcart.io.sweeps.log import SPLIT, Log

_ALWAYS_DB = ("rtl_power", "hackrf_sweep", "hackrf_sweep_binary")
_HIGHEST_DB = 200.0  # above any receiver's reading
_TINY = 0.01  # noise in dB never stays this close to zero
_HIGHEST_FLOOR = -20.0  # dBm
_OVERFLOW_DB = 3000.0


def make_linear(log: Log, unit: str) -> None:
    """Turn the log's values into linear power, in place, with NaN for missing."""
    for block in log.blocks:
        block.values[np.isinf(block.values)] = np.nan
    if unit == "auto":
        unit = "db" if log.format in _ALWAYS_DB else log.unit or _infer_unit(log)
    for places, _, _, values in log.blocks:
        wrong = values > _OVERFLOW_DB if unit == "db" else values < 0
        if wrong.any():
            place, value = places[wrong.any(axis=1).argmax()], values[wrong][0]
            cause = "is too high for dB."
            remedy = f"If the log is in linear power, pass {setting('unit', 'linear')}."
            if unit != "db":
                cause = "cannot be linear power."
                remedy = (
                    f"If the log is in dB, pass {setting('unit', 'db')}; if a baseline was "
                    "subtracted, record without it."
                )
            raise log.at(place).error("value", f"{value:g} {cause}", remedy, "unit")
        if unit == "db":
            # Several times faster than a power of ten.
            np.exp(np.multiply(values, np.log(10) / 10, out=values), out=values)


def _unit_of_export(log: Log) -> str:
    """Take an analyser's levels for dBm, though its noise in dBm is far below zero."""
    values = log.blocks[0].values[~np.isnan(log.blocks[0].values)]
    if values.any() and ((values >= 0) & (values < _TINY)).all():
        return "linear"
    if values.size and (typical := np.median(values)) > _HIGHEST_FLOOR:
        warn(
            f"{log.source} states no unit, and its levels, near {typical:.0f}, are high for dBm: "
            "they may be dBµV (dBuV), which is 107 dB more. They were read as dBm. To settle it, "
            "put a heading such as 'Frequency,Level (dBuV)' above them."
        )
    return "db"


def _infer_unit(log: Log) -> str:
    if log.format.startswith("analyser"):
        return _unit_of_export(log)
    places = np.concatenate([block.places for block in log.blocks])
    lowest = np.concatenate([np.fmin.reduce(block.values, axis=1) for block in log.blocks])
    highest = np.concatenate([np.fmax.reduce(block.values, axis=1) for block in log.blocks])
    in_db = lowest <= -_TINY
    tiny = (highest < _TINY) & (lowest < highest)
    linear = ~in_db & (tiny | (highest > _HIGHEST_DB))
    remedy = f"pass {setting('unit', 'db')} or {setting('unit', 'linear')}"
    if in_db.any() and linear.any():
        earlier, later = sorted([places[in_db].min(), places[linear].min()])
        raise log.at(later).error(
            "mismatch",
            f"the values change between dB and linear power, compared with {log.place_word} "
            f"{earlier}.",
            f"{SPLIT} If they do not, {remedy}.",
            "unit",
        )
    if in_db.any():
        return "db"
    if linear.any() or not (lowest >= 1).any():
        return "linear"
    if log.format == "rtl_power_keenerd":  # It writes dB, and only dB, with two decimals.
        rounded = (np.array_equal(b.values.round(2), b.values, equal_nan=True) for b in log.blocks)
        return "db" if all(rounded) else "linear"
    warn(
        f"{log.source}: all values lie between 0 and {_HIGHEST_DB:g}, so they could be dB or "
        f"linear power. They were read as linear; {remedy} to settle it."
    )
    return "linear"
