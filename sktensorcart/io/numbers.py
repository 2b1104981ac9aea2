"""Read a number with either decimal mark, groups of digits and a unit; or a word for none."""

import math
import re
import unicodedata
from collections.abc import Iterable

Units = dict[str, float]

METRES: Units = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **{"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048},
}
_DEGREES = dict.fromkeys(["deg", "degree", "degrees", "decimaldegrees", "dd", "wgs84"], 1.0)
NORTH: Units = {**_DEGREES, "n": 1.0, "degn": 1.0, "s": -1.0, "degs": -1.0}
EAST: Units = {**_DEGREES, "e": 1.0, "dege": 1.0, "w": -1.0, "degw": -1.0}
HERTZ: Units = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
DECIBELS: Units = dict.fromkeys(["db", "dbm", "dbfs", "dbi", "dbhz", "dbmhz"], 1.0)
LINEAR: Units = {"mw": 1.0, "w": 1e3, "linear": 1.0}
SECONDS: Units = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

MISSING = {
    *("", "-", "--", "---", "—", "–", "?", "na", "n/a", "n.a.", "#n/a", "<na>"),
    *("null", "(null)", "\\n", "none", "nil", "undefined", "unknown", "unavailable", "missing"),
    *("not available", "no data", "nodata", "no value", "no signal", "not heard", "offline"),
}
# How Python and the C libraries print NaN and infinity.
_NOT_FINITE = re.compile(r"[-+−]?(?:nan(?:\(\w*\))?|inf(?:inity)?|1\.#[a-z]+0*)")
_NUMBER = re.compile(r"([-+]?[\d.,]++(?:e[-+]?\d+)?)°?(?:([a-z/]*)|\(([a-z/]+)\))")
_SPARE_SPACE = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))| (?=[a-z°(])")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_THREE_DIGITS = re.compile(r"[.,]\d{3}(?!\d)")  # a quick look, before a cell is taken apart
_GROUPED = {
    ",": re.compile(r"[-+]?\d{1,3}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?\d{1,3}(\.\d{3})+(,\d*)?"),
}
# A spreadsheet that took the point in the level -50.123456 for a grouping mark saves -50.123.456.
is_regrouped = re.compile(r"\s*-\d+\.\d{3}\.").match


def plain(text: str) -> str:
    """Write typographers' spaces, signs and digits as a keyboard has them."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").replace("’", "'")


def folded(text: str) -> str:
    """Return `plain` text in lower case, with single spaces."""
    return " ".join(plain(text).lower().split())


def is_missing(text: str) -> bool:
    """Tell whether a cell says that there is no value."""
    text = text.strip().lower()
    return text in MISSING or bool(_NOT_FINITE.fullmatch(text))


def parse_number(text: str, units: Units | None = None, unit: str = "") -> float | None:
    """Return a number in the base unit of `units`, or None if the text is no number.

    `unit` holds unless the text names another. What is missing comes as NaN or as infinity.
    """
    suffix = ""
    try:
        value = float(text.replace("_", "?"))
    except ValueError:
        if is_missing(text):
            return math.nan
        digits, suffix = _split(text)
        try:
            value = float(digits.replace(_grouping_mark(digits), "").replace(",", "."))
        except ValueError:
            return None
    scale = (units or {}).get(suffix or unit, None if suffix else 1.0)
    # Is "-4 S" south, or north?
    return None if scale is None or (scale < 0 and value < 0) else value * scale


def finite_number(text: str, units: Units | None = None) -> float | None:
    """Return what `parse_number` does, but None for what is missing too."""
    value = parse_number(text, units)
    return value if value is not None and math.isfinite(value) else None


def doubtful_mark(text: str) -> str:
    """Return the mark of a number such as 1,234, which may group digits; else nothing."""
    digits = _split(text)[0] if not text.isascii() or _THREE_DIGITS.search(text) else ""
    return digits[-4] if _EITHER_WAY.fullmatch(digits) else ""


def marks_in_use(texts: Iterable[str]) -> tuple[set[str], set[str]]:
    """Return the marks that group digits and the decimal ones, in the numbers with one meaning."""
    groups, decimal = set(), set()
    for digits, _ in map(_split, texts):
        if grouping := _grouping_mark(digits):
            groups.add(grouping)
            decimal.add(",."[grouping == ","])
        elif not _EITHER_WAY.fullmatch(digits):
            decimal |= set(",.") & set(digits)
    return groups, decimal


def _split(text: str) -> tuple[str, str]:
    """Return a cell's digits, which are empty if it is no number, and its unit."""
    match = _NUMBER.fullmatch(_SPARE_SPACE.sub("", folded(text)))
    return (match[1], (match[2] or match[3] or "").replace("/", "")) if match else ("", "")


def _grouping_mark(digits: str) -> str:
    """Return the mark that can only divide thousands here, or an empty string."""
    if digits.count(",") + digits.count(".") < 2:
        return ""
    return next((mark for mark, form in _GROUPED.items() if form.fullmatch(digits)), "")
