"""What the lines above an export's numbers state: units, band, impedance and time."""

import re
from functools import cached_property
from itertools import pairwise
from math import isclose

from sktensorcart.io.numbers import HERTZ
from sktensorcart.io.sweeps.analysers.cells import frequency_unit, number
from sktensorcart.io.sweeps.analysers.units import level_unit
from sktensorcart.io.times import Stamp, parse_time

MAX_LINES = 5000
_MAX_CELLS = 40  # of a line of settings
_OHMS = 50.0
_SETTINGS = {
    name: re.compile(rf"(?:freq(?:uency)?|sweep|scan|[xf])?(?:{words})(?:freq(?:uency)?)?")
    for name, words in {
        "start": "start|range",
        "stop": "stop|end",
        "step": "step(?:size)?|binsize|binwidth",
        "centre": "center|centre",
        "span": "span",
        "points": "(?:n|num|number|no|data|trace)?(?:of)?points|values|samplesize",
        "ohms": "(?:rf)?(?:input)?(?:impedance|z)|rfinput",
    }.items()
}
_X_UNIT = re.compile(r"(?<![a-z])(x|freq\w*?)[-_ ]?(axis)?[-_ ]?units?\b", re.IGNORECASE)
_IN_HERTZ = re.compile(r"freq\w*( range)? ?(in |[(\[])[kmg]?hz\W*$", re.IGNORECASE)
_NOT_OF_LEVELS = re.compile(r"marker|mkr|limit|thresh|trig|ref|offset|att", re.IGNORECASE)
_NOT_OF_SWEEP = re.compile(r"\bcal|firmware|build|version|gnss|gps", re.IGNORECASE)
_TRACE = re.compile(r"\W*(?:begin |trace name )?trace ?(?:name )?(\d|[a-f])\b", re.IGNORECASE)
_CLOCK = re.compile(r"(?<=\d)[-_ T](\d\d)[-_]?(\d\d)[-_]?(\d\d)(?=( [AP]M)?$)")
# Anritsu numbers the day of the week between the date and the time.
_WEEKDAY = re.compile(r"(?<=^\d{4}-\d\d-\d\d)-0[0-7](?=(-\d\d){3}$)")
_BEFORE_DATE = re.compile(
    r"^\D*?(?=\d|\b(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec))", re.IGNORECASE
)


class Preamble:
    """Lines of text, as cells. Where two state the same thing, the later one holds."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = rows

    @cached_property
    def _filled(self) -> list[list[str]]:
        return [[cell[:100] for cell in row[:_MAX_CELLS] if cell] or [""] for row in self.rows]

    @cached_property
    def settings(self) -> dict[str, tuple[float, str]]:
        """The numbers that it names, each with any unit of frequency."""
        found = {}
        for row in self._filled:
            cells = [part.strip() for cell in row for part in re.split("[:=]", cell)]
            cells = [cell for cell in cells if cell]
            for k, (key, cell) in enumerate(pairwise(cells)):
                word = re.sub(r"[kmg]?hz|ohms?|[^a-z]", "", key.lower())
                name = next((name for name in _SETTINGS if _SETTINGS[name].fullmatch(word)), "")
                if name and (value := number(re.sub(r"(?i) ?(ohms?|\?+)$", "", cell))) is not None:
                    after = "".join(cells[k + 2 : k + 3]).lower()
                    unit = frequency_unit(f"{cell} {key}") or after * (after in HERTZ)
                    found[name] = value, unit
        return found

    @property
    def ohms(self) -> float:
        """The impedance of the analyser's input."""
        stated = self.settings.get("ohms", (_OHMS,))[0]
        return stated if 10 <= stated <= 1e7 else _OHMS

    @property
    def n_points(self) -> int:
        """The points of a sweep, or 0."""
        count, (step, unit) = (
            self.settings.get("points", (0,))[0],
            self.settings.get("step", (0, "")),
        )
        if not count and step > 0 and "stop" in self.settings and (band := self.band(2)):
            scale = HERTZ[unit or self.settings["stop"][1] or "hz"]
            count = (band[1] - band[0]) / (step * scale) + 1
        return round(min(max(count, 0), 1e12))

    def band(self, n_points: int) -> tuple[float, float, str] | None:
        """Return the first and last frequency of a sweep, and their unit if it is stated."""
        stated = {k: v for k, v in self.settings.items() if k not in ("points", "ohms")}
        unit = next((unit for _, unit in stated.values() if unit), "")
        at = {k: value * HERTZ[own or unit or "hz"] for k, (value, own) in stated.items()}
        if "start" in at and ("stop" in at or "step" in at):
            low, high = (
                at["start"],
                at.get("stop") or at["start"] + at.get("step", 0) * (n_points - 1),
            )
        elif "centre" in at and "span" in at:
            low, high = at["centre"] - at["span"] / 2, at["centre"] + at["span"] / 2
        else:
            return None
        return (low, high, "hz" if unit else "") if 0 <= low < high < float("inf") else None

    @cached_property
    def x_unit(self) -> str:
        """The unit that it gives to the first axis, which may be "s", or an empty string."""
        for line in map(" ".join, reversed(self._filled)):
            if (match := _X_UNIT.search(line)) and re.match(r"\W*m?s\b", line[match.end() :]):
                return "s"
            if (match or _IN_HERTZ.search(line)) and (unit := frequency_unit(line)):
                return unit
        return ""

    def unit_of_frequencies(self, lowest: float, highest: float) -> str:
        """Return the unit in which the frequencies agree with it, or else the one it names."""
        for name, written in (
            ("start", lowest),
            ("centre", (lowest + highest) / 2),
            ("stop", highest),
        ):
            value, own = self.settings.get(name, (0, ""))
            for unit, scale in HERTZ.items():
                if own and value and isclose(written * scale, value * HERTZ[own], rel_tol=0.1):
                    return self.x_unit or unit
        return self.x_unit

    @cached_property
    def level_unit(self) -> str:
        """The unit of the levels. One after a number is only that of a setting."""
        loose = ""
        for row in reversed(self._filled):
            if _NOT_OF_LEVELS.search(row[0]):
                continue
            line = " ".join(row)
            for said in re.split("(?i)units?", line)[1:]:
                if unit := level_unit(said.strip(" ,;")):
                    return unit
            words = [
                cell
                for before, cell in pairwise(["", *row])
                if number(before) is None and not re.search(r"(?i)\d ?db", cell)
            ]
            units = (unit for unit in map(level_unit, words) if unit.startswith("db"))
            loose = loose or next((unit for unit in units if unit != "db"), "")
        return loose

    @property
    def trace(self) -> str:
        """The number or letter of the trace that it announces, or an empty string."""
        matches = (_TRACE.match(" ".join(row)) for row in reversed(self._filled))
        return next((match[1] for match in matches if match), "")

    @cached_property
    def stamp(self) -> Stamp | None:
        """The time of the sweep, whether its date and time of day share a line or not."""
        lines = [row for row in self._filled if not _NOT_OF_SWEEP.search(" ".join(row))]
        date = clock = ""
        for row in reversed(lines):
            texts = [*row, *map(" ".join, pairwise(row)), " ".join(row)]
            if stamp := next(filter(None, map(time_in, texts[::-1])), None):
                return stamp
            if match := re.fullmatch(r"(?i)\W*(date|time)\W+(.+)", " ".join(row)):
                is_date = match[1].lower() == "date"
                date, clock = (date or match[2], clock) if is_date else (date, clock or match[2])
        return time_in(f"{date} {clock}")


def time_in(text: str) -> Stamp | None:
    """Return the date and time of day with which a text ends."""
    if sum(map(str.isdigit, text)) < 7:
        return None
    text = _WEEKDAY.sub("", _BEFORE_DATE.sub("", text).strip())
    for spelling in (text, _CLOCK.sub(r" \1:\2:\3", text)):
        if (stamp := parse_time(spelling)) and stamp.has_clock:
            return stamp
    return None
