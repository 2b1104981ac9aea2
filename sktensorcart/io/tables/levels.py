"""Read the levels of a readings table or a route, without placeholders or a lost sign."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart._typing import Array, Indices
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.numbers import DECIBELS, LINEAR
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.placeholders import (
    CUSTOMARY,
    LARGEST_DB,
    PILE,
    WEAK_DB,
    Missing,
    blanked,
    find_placeholders,
    find_stuck,
)
from sktensorcart.io.tables.values import read_numbers
from sktensorcart.units import from_db

_STRONGEST_DB = 20  # No receiver reads +20 dBm, and few read more than -20.
_USUAL_UNSIGNED = 40  # RSSI is seldom stronger than -40 dBm for half of the time.
_MOST_SLIPS = 0.1  # of the levels; more are no slips, but another unit
_ENOUGH, _SKEWED = 20, 0.5  # readings, and their skewness, that show which end is the strong one


@dataclass(frozen=True)
class LevelReader:
    """Reads levels in a `unit`, with the values in `missing` as gaps.

    A table that comes in pieces gives a list as `earlier`. It is kept up as a digest of the levels
    so far, so that a small piece is judged beside them.
    """

    unit: str
    missing: Missing = field(default_factory=set)
    earlier: list[float] | None = None

    def is_linear(self, column: Column) -> bool:
        """Tell whether a column holds linear power."""
        return self.unit == "linear" or (self.unit == "auto" and column.unit in LINEAR)

    def power(self, columns: Sequence[Column], *, sensors: Indices | None = None) -> list[Array]:
        """Return each column's linear power at fixed receivers, with NaN for gaps.

        `sensors`, ``(M,)``, tells the receiver of each row of a long table.
        """
        pairs = zip(columns, self.numbers(columns, moving=False, sensors=sensors), strict=True)
        return [values if self.is_linear(column) else from_db(values) for column, values in pairs]

    def numbers(
        self, columns: Sequence[Column], *, moving: bool = True, sensors: Indices | None = None
    ) -> list[Array]:
        """Return each column's numbers, in dB unless it `is_linear`. They are judged together.

        A receiver that is `moving` has no cause to read one level again and again.
        """
        read = {column: self._read(column) for column in columns}
        linear = {column: values for column, values in read.items() if self.is_linear(column)}
        decibels = {column: values for column, values in read.items() if column not in linear}
        if "" not in self.missing:
            self._blank(linear, _negative_placeholders(_known(linear)))
            self._blank(decibels, self._placeholders(_known(decibels)))
            if self.earlier is None:
                self._blank_stuck(decibels, moving, sensors)
        if self.earlier is None:
            _blank_slips(decibels)
        for column, values in decibels.items():
            column.refuse(
                np.abs(values) > LARGEST_DB,
                "is not a level in dB.",
                f"{_if_missing()}; for linear power, give {setting('unit', 'linear')}.",
                "missing",
            )
        if self.unit == "auto" and _known(decibels).size:
            self._check_signs(decibels)
        return list(read.values())

    def _read(self, column: Column) -> Array:
        linear = self.is_linear(column)
        units, example = (LINEAR, "0.25") if linear else (DECIBELS, "-72.5")
        column = blanked(column, self.missing)
        return read_numbers(
            column, units, example=example, remedy=f"{_if_missing()}.", option="missing"
        )

    def _placeholders(self, levels: Array) -> list[float]:
        if self.earlier is None:
            return find_placeholders(levels)
        # Whole numbers are kept as they are, as they may be placeholders; others to the nearest dB.
        is_whole = np.isin(levels, CUSTOMARY) | (levels % 1 == 0)
        digest = np.r_[self.earlier, levels[is_whole], np.unique(levels[~is_whole] // 1 + 0.5)]
        values, counts = np.unique(digest, return_counts=True)
        found = find_placeholders(np.r_[self.earlier, levels])
        if len(values) == 1 and values[0] in CUSTOMARY:  # There is nothing to compare it with yet.
            found = [float(values[0])]
        copies = np.minimum(counts, np.where(values % 1 == 0.5, 1, PILE))
        copies *= (np.abs(values) <= LARGEST_DB) | np.isin(values, CUSTOMARY)
        self.earlier[:] = np.repeat(values, copies).tolist()
        return found

    def _blank_stuck(
        self, read: dict[Column, Array], moving: bool, sensors: Indices | None
    ) -> None:
        """Leave out stuck levels; only name one that may be a steady source or a floor."""
        links = list(read.values())
        if sensors is not None:
            links = [each[sensors == n] for each in links for n in np.unique(sensors)]
        known = _known(read)
        for value in find_stuck(known):
            if abs(value) > LARGEST_DB:
                continue
            n_leaving = sum(
                (each == value).any() and (each[~np.isnan(each)] != value).any() for each in links
            )
            # No source is exactly as strong at two receivers, but they may share a floor.
            may_be_floor = WEAK_DB < value < np.median(known[known != value])
            if moving or (n_leaving > 1 and not may_be_floor):
                self._blank(read, [value], is_sure=True)
            elif n_leaving:
                warn(
                    f"{next(iter(read)).source}: {np.sum(known == value):,} levels are exactly "
                    f"{value:.10g}, far from all others, and were kept. If a receiver is stuck "
                    f"there, give {setting('missing', f'{value:.10g}')}."
                )

    def _blank(
        self, read: dict[Column, Array], placeholders: list[float], *, is_sure: bool = False
    ) -> None:
        for value in placeholders:
            lines = np.concatenate([column.lines[each == value] for column, each in read.items()])
            if not lines.size:
                continue
            where = next(iter(read)).source.at(lines.min())
            confirmed, denied = setting("missing", f"{value:.10g}"), setting("missing", "")
            remedy = f"give {confirmed}; if it is real, give {denied}."
            is_most = self.earlier is None and lines.size > _known(read).size / 2
            if is_most and not is_sure:  # too much to guess
                cause = f"most levels are {value:.10g}, far from all others."
                remedy = f"If that stands for no reading, {remedy}"
                raise where.error("ambiguous", cause, remedy, "missing")
            for each in read.values():
                each[each == value] = np.nan
            count = f", and left out {lines.size:,} such" * (self.earlier is None)
            warn(
                f"{where}: took the level {value:.10g} for no reading, as it is far from all "
                f"others{count}. To confirm it, {remedy}"
            )

    def _check_signs(self, read: dict[Column, Array]) -> None:
        levels = _known(read)
        context = np.array(self.earlier or [])
        context = np.r_[levels, context[~np.isin(context, CUSTOMARY)]]
        if context.min() > 0:
            self._question_positive(list(read), levels)
        elif np.abs(context).min() >= _STRONGEST_DB and levels.max() > 0:
            _refuse_mirrored(read, context)

    def _question_positive(self, columns: list[Column], levels: Array) -> None:
        """Question levels that are all positive: they may be linear, or have lost their sign."""
        about, in_db = "every level", setting("unit", "db")
        if len(columns) == 1:
            about += f" in column {quoted(columns[0].heading)}"
        said_dbm = all(re.search("rss|rsrp|dbm", headings.squash(c.heading)) for c in columns)
        like_rssi = float(np.median(levels)) >= _USUAL_UNSIGNED
        # Few places are near a source, so true levels trail off towards the strong end.
        skew = np.mean((levels - levels.mean()) ** 3) / max(levels.std(), 1e-6) ** 3
        doubt = (
            f"{about} is positive. If they lack their minus sign, add it; if larger is stronger, "
            f"give {in_db}."
        )
        if levels.max() < 1:
            doubt = f"{about} is between 0 and 1. Give {setting('unit', 'linear')}, or {in_db}."
            wrong = suspect = True
        elif said_dbm:
            wrong, suspect = skew < 0, True
        else:
            wrong = like_rssi and len(levels) >= _ENOUGH and skew < -_SKEWED
            suspect = like_rssi and (skew < _SKEWED or len(levels) < _ENOUGH)
        if wrong and self.earlier is None:  # A piece is too little to refuse a table by.
            raise columns[0].source.error("ambiguous", doubt, option="unit")
        if suspect:
            warn(f"{columns[0].source}: {doubt}")


def _if_missing() -> str:
    return f"If it stands for no reading, give it as {setting('missing', 'VALUE')}"


def _known(read: dict[Column, Array]) -> Array:
    values = np.concatenate([np.empty(0), *read.values()])
    return values[~np.isnan(values)]


def _blank_slips(read: dict[Column, Array]) -> None:
    """Leave out a few numbers that no level can be, as when a decimal point is lost."""
    slips = {column: np.abs(values) > LARGEST_DB for column, values in read.items()}
    count = sum(int(rows.sum()) for rows in slips.values())
    if not 0 < count <= _MOST_SLIPS * _known(read).size:
        return
    column = next(column for column, rows in slips.items() if rows.any())
    row = int(slips[column].argmax())
    warn(
        f"{column.at(row)}: {read[column][row]:.10g} in column {quoted(column.heading)} is not a "
        f"level in dB. Left out {count:,} such."
    )
    for column, rows in slips.items():
        read[column][rows] = np.nan


def _negative_placeholders(power: Array) -> list[float]:
    """Return the -1 or -999 among linear powers. Zero is a real power."""
    negative = np.unique(power[power < 0])
    return [float(value) for value in negative] if np.isin(negative, CUSTOMARY).all() else []


def _refuse_mirrored(read: dict[Column, Array], levels: Array) -> None:
    """Refuse positive levels that would lie among the negative ones, if they had a minus sign."""
    negative, mirrored = levels[levels < 0], -np.median(levels[levels > 0])
    if negative.min() - _STRONGEST_DB <= mirrored <= negative.max() + _STRONGEST_DB:
        for column, values in read.items():
            column.refuse(
                values > 0,
                "seems to lack the minus sign that other levels have.",
                f"{_if_missing()}; if it is real, give {setting('unit', 'db')}.",
                "missing",
            )
