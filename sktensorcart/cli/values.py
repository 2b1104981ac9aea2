"""Read the values of options."""

import math
import re
from argparse import ArgumentTypeError
from decimal import Decimal

_HERTZ = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9}
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*([a-z]*)\s*", re.IGNORECASE)


def frequency(text: str) -> float:
    """Return Hz from text such as 433.92M, 25kHz or 1e6."""
    units = {prefix.lower() + end: size for prefix, size in _HERTZ.items() for end in ("", "hz")}
    return _quantity(text, units, "a frequency such as 433.92M, 25k or 1000 (Hz)")


def width(text: str) -> float:
    """Return a frequency above zero."""
    return _above_zero(frequency(text), text)


def duration(text: str) -> float:
    """Return seconds from text such as 10, 5min or 1h."""
    return _above_zero(_quantity(text, _SECONDS, "a duration such as 10s, 5min, 1h or 1d"), text)


def number(text: str) -> float:
    """Return a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"expected a number; got {text!r}")
    return value


def positive(text: str) -> float:
    """Return a number above zero."""
    return _above_zero(number(text), text)


def count(text: str) -> int:
    """Return a whole number, 1 or more."""
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"expected a whole number, 1 or more; got {text!r}")
    return int(text)


def jobs(text: str) -> int:
    """Return a count, or -1 for every core."""
    if text != "-1" and not (text.isdecimal() and int(text)):
        raise ArgumentTypeError(f"expected 1 or more, or -1 for every core; got {text!r}")
    return int(text)


def rank(text: str) -> int | str:
    """Return "auto" or a count."""
    return text if text == "auto" else count(text)


def floor(text: str) -> float | str:
    """Return "auto", or linear power from a level in dB or from "none"."""
    if text in ("auto", "none"):
        return text if text == "auto" else 0.0
    level = number(text)
    if abs(level) > 500:
        raise ArgumentTypeError(f"expected a level in dB, 'auto' or 'none'; got {text!r}")
    return 10 ** (level / 10)


def column(text: str) -> tuple[str, str]:
    """Return the role and the heading from ROLE=HEADING."""
    role, equals, heading = text.partition("=")
    if not equals or not role.strip():
        raise ArgumentTypeError(f"expected ROLE=HEADING, such as level=RSSI; got {text!r}")
    return role.strip(), heading


def _quantity(text: str, units: dict[str, int], expected: str) -> float:
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in units:
        raise ArgumentTypeError(f"expected {expected}; got {text!r}")
    # In decimal, a band's edge lands exactly on the bin that it names.
    return float(Decimal(match[1]) * units[match[2].lower()])


def _above_zero(value: float, text: str) -> float:
    if value <= 0:
        raise ArgumentTypeError(f"expected more than zero; got {text!r}")
    return value
