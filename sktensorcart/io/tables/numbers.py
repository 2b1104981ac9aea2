"""Read numbers with either decimal mark, groups of digits, and units."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.messages import quoted
from sktensorcart.io.tables.columns import MISSING, Column
from sktensorcart.io.tables.headings import Units, squash

_NO_POWER = {"-inf", "-infinity", "-nan(ind)", "-1.#j"}
_NUMBER = re.compile(r"([-+]?[\d.,]++(?:e[-+]?\d+)?)°?([a-z/]*)")
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def read_numbers(
    column: Column, units: Units, *, peers: Sequence[Column] | None = None, example: str = "12.5"
) -> Array:
    """Return a column's numbers in the base unit of `units`, with NaN for empty cells.

    `peers` is for quantities that reach thousands, where 1,234 has two meanings: the other
    numbers in those columns settle it.
    """
    unit = column.unit
    if unit and unit not in units:
        raise ValueError(
            f"{column.source}: the unit of column {quoted(column.heading)} is not one of "
            f"{', '.join(units)}. Convert the column."
        )
    marks = None if peers is None else _marks_in_use([column, *peers])
    values = np.full(len(column.texts), np.nan)
    for code, text in enumerate(column.texts):
        if text.lower() in MISSING or (peers is None and text.lower() in _NO_POWER):
            continue
        digits, suffix = _split_cell(text)
        if marks is not None and _EITHER_WAY.fullmatch(digits):
            digits = _settle(digits, marks, column, code)
        value = _to_float(digits)
        scale = units.get(suffix or unit, np.nan if suffix else 1.0)
        if not abs(value * scale) < np.inf or (scale < 0 and value < 0):
            column.fail_text(code, f"is not a number such as {example}.")
        values[code] = value * scale
    return values[column.codes]


def _split_cell(text: str) -> tuple[str, str]:
    """Return a cell's digits, which are empty if it is no number, and its unit."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    text = re.sub(r" +(?=[a-z°])", "", _GROUPING_SPACE.sub("", " ".join(text.lower().split())))
    match = _NUMBER.fullmatch(text)
    return (match[1], match[2] and squash(match[2])) if match else ("", "")


def _grouping_mark(digits: str) -> str:
    """Return the mark that can only divide thousands here, or an empty string."""
    if digits.count(",") + digits.count(".") < 2:
        return ""
    return next((mark for mark, form in _GROUPED.items() if form.fullmatch(digits)), "")


def _to_float(digits: str) -> float:
    try:
        return float(digits.replace(_grouping_mark(digits), "").replace(",", "."))
    except ValueError:
        return np.nan


def _marks_in_use(columns: Sequence[Column]) -> set[tuple[str, str]]:
    """Return each mark's uses, as shown by the numbers that have one meaning."""
    uses = set()
    for column in columns:
        for digits, _ in map(_split_cell, column.texts[:1000]):
            if grouping := _grouping_mark(digits):
                uses |= {(grouping, "groups"), (",."[grouping == ","], "decimal")}
            elif not _EITHER_WAY.fullmatch(digits):
                uses |= {(mark, "decimal") for mark in ",." if mark in digits}
    return uses


def _settle(digits: str, uses: set[tuple[str, str]], column: Column, code: int) -> str:
    """Rewrite a number such as 1,234 so that it has one meaning."""
    mark, other = (",", ".") if "," in digits else (".", ",")
    groups, decimal = (mark, "groups") in uses, (mark, "decimal") in uses
    if groups and not decimal:
        return digits.replace(mark, "")
    usual = mark == "." or column.separator == ";"
    if not groups and (decimal or (usual and (other, "decimal") not in uses)):
        return digits
    whole, fraction = digits.replace(mark, ""), digits.replace(mark, ".")
    column.fail_text(code, f"could be {whole} or {fraction}. Write {whole} or {fraction}0.")
