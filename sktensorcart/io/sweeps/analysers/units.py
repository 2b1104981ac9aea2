"""Bring an export's frequencies to Hz, and its levels to dBm or mW."""

import re

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.messages import warn
from sktensorcart.io.numbers import HERTZ
from sktensorcart.io.sweeps.log import MAX_FREQUENCY, SPLIT, Log

_HIGHEST_MHZ = 3e4  # above any hand-held analyser's range, and below its lowest frequency in Hz
_SURELY_HZ = 1e6
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_PER_METRE = r"(?: ?/ ?m(?![a-z])|_?m(?![a-z])|_per_m)"
# A log's text is ASCII, with "?" for the sign of micro.
_DECIBELS = re.compile(
    rf"(?<![a-z])db[ (_]?([munp]?[vaw])(?:rms)?\)?({_PER_METRE})?(?![a-z])|(?<![a-z])dbm(?![a-z])"
)
_LINEAR = re.compile(rf"(?:^|[(\[_:=/]|\bin |(?<=\d)) ?([munp]?[vw])(?:rms)?({_PER_METRE})?\b")
_LAST_WORD = re.compile(rf" ([munp]?[vw])({_PER_METRE})?$")


def level_unit(text: str) -> str:
    """Return the unit that a text names, such as "dbm", "dbuv/m" or "mw", or an empty string."""
    text = re.sub(r"(?<=[a-z])(?=D[bB]|dB)", " ", text[:200])  # as in levelDbuv
    text = re.sub(r"\?+|micro", "u", text.lower())
    text = re.sub(r"(?<![a-z])(watt|volt)s?", lambda word: f"({word[0][0]}", text)
    if match := _DECIBELS.search(text):
        return f"db{match[1]}" + "/m" * bool(match[2]) if match[1] else "dbm"
    if re.search(r"(?<![a-z])db(fs)?(?![a-z])", text):
        return "db"
    match = _LINEAR.search(text) or _LAST_WORD.search(text)
    return match[1] + "/m" * bool(match[2]) if match else ""


def in_milliwatts(
    values: NDArray[np.float64], unit: str, ohms: float, log: Log
) -> NDArray[np.float64]:
    """Return levels in dBm if they are in decibels, else in mW, and tell `log` which."""
    is_db = unit.startswith("db")
    kind = "db" if is_db else "linear" if unit else ""
    if log.stated_starts and (kind or "db") != (log.unit or "db"):
        raise log.source.error("mismatch", "the levels change between dB and a linear unit.", SPLIT)
    log.unit = kind
    if unit in ("", "db", "dbm"):
        return values
    name = unit.removeprefix("db").removesuffix("/m")
    scale = _PREFIXES[name[:-1]]
    factor = 1e3 * {"w": scale, "v": scale**2 / ohms, "a": scale**2 * ohms}[name[-1]]
    if unit.endswith("/m"):
        factor = 1.0
        if not log.stated_starts:
            warn(
                f"{log.source}: the levels are field strengths ({unit}), not dBm, and were not "
                "converted. Use them only beside others in that unit, or export the trace in dBm."
            )
    if is_db:
        return np.asarray(values + 10 * np.log10(factor))
    with np.errstate(over="ignore"):
        return factor * (values if name[-1] == "w" else values * np.abs(values))


def in_hertz(written: NDArray[np.float64], unit: str, place: int, log: Log) -> NDArray[np.float64]:
    """Convert frequencies. With no unit, their size tells MHz from Hz."""
    typical = np.quantile(written, 0.5, method="lower")
    scale = HERTZ[unit or ("mhz" if typical < _HIGHEST_MHZ else "hz")]
    if written.max() >= MAX_FREQUENCY / scale:
        cause = f"{written.max():g} is too high for a frequency."
        raise log.at(place).error("value", cause, "Mend or delete it.")
    if not unit and scale == 1 and written.max() < _SURELY_HZ and not log.stated_starts:
        warn(
            f"{log.source}: the frequencies could be in Hz or kHz, and were read as Hz. To settle "
            "it, name the unit in a heading, such as 'Frequency (kHz)'."
        )
    return np.round(written * scale, 3)
