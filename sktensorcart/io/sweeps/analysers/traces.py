"""Make sweeps of an export's columns, and tell sweeps in time from traces side by side."""

import re
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.sweeps.analysers.columns import Trace, headings_of, own_units
from sktensorcart.io.sweeps.analysers.preamble import Preamble, time_in
from sktensorcart.io.sweeps.analysers.sections import NumberedRows, Section, read_sections
from sktensorcart.io.sweeps.analysers.units import in_hertz, in_milliwatts
from sktensorcart.io.sweeps.log import Hop, Log, Row
from sktensorcart.io.times import Stamp

Array = NDArray[np.float64]

_NO_TIME = np.datetime64("NaT", "us")
_KIND = re.compile(r"trace|hold|max|min|peak|av(era)?g|clear|write|blank|view", re.IGNORECASE)
_SWEEP = re.compile(r"sweep|scan|frame|time|\d:\d\d", re.IGNORECASE)
_LEVEL = re.compile(r"db|level|ampl|power|magn", re.IGNORECASE)
_UNFIT = [re.compile(words, re.IGNORECASE) for words in ("blank", r"(?<![a-z])min", "max|peak")]
_MOST_TRACES = 4  # that an analyser writes without naming them
_TELLING_POINTS = 16


class _Part(NamedTuple):
    """The rows of one sweep, or of several side by side: line, frequency and levels."""

    preamble: Preamble
    rows: Array


def read_traces(rows: NumberedRows, trace: Trace, log: Log) -> None:
    """Add to `log` the sweeps of an export that has a row for each frequency."""
    if trace.preamble.x_unit == "s":
        cause = "this trace is of level against time (zero span), so it holds no spectrum."
        raise log.source.error("format", cause, "Export a sweep over a band of frequencies.")
    if not (sections := read_sections(rows, trace, log)):
        return
    parts = _parts(sections, trace, log)
    headings = headings_of(trace.preamble.rows, trace.width)
    chosen = _choose_columns(parts[0].rows[:, 2:], trace, headings, log)
    lines = [headings, *(row for row in trace.preamble.rows if len(row) == trace.width)]
    dated = next((row for row in lines if all(time_in(row[k]) for k in trace.levels)), headings)
    stamps = [
        time_in(dated[trace.levels[k]]) if len(chosen) > 1 else part.preamble.stamp
        for part in parts
        for k in chosen
    ]
    # Sweeps that share one stated time, or of which some have none, are only in order.
    is_timed = all(stamps) and (len(stamps) == 1 or len({s.text for s in stamps if s}) > 1)
    if is_timed and _run_backwards([stamp for stamp in stamps if stamp]):
        parts, chosen, stamps = parts[::-1], chosen[::-1], stamps[::-1]
    times, place = iter(stamps if is_timed else []), 0
    for stated, points in parts:
        own = headings_of(stated.rows, trace.width)
        own = own if trace.named and any(own) else headings
        written, unit = _frequencies(points, stated, own, trace, log)
        order = np.argsort(written, kind="stable")
        centres = in_hertz(written[order], unit, int(points[0, 0]), log)
        for k in chosen:
            unit = own_units(trace, own, trace.levels[k])[1]
            unit = unit or stated.level_unit or trace.preamble.level_unit
            values = in_milliwatts(points[order, 2 + k], unit, trace.preamble.ohms, log)
            place = max(place + 1, int(points[0, 0]))  # Each sweep needs a place of its own.
            add_sweep(place, next(times, None), values, centres, log)


def _run_backwards(stamps: list[Stamp]) -> bool:
    """Whether the newest sweep comes first, as in a spectrogram, however the dates are read."""
    return all(
        later.day_first >= earlier.day_first and later.month_first >= earlier.month_first
        for later, earlier in pairwise(stamps)
    )


def _parts(sections: list[Section], trace: Trace, log: Log) -> list[_Part]:
    """Join the runs that a remark parts, and leave out trailers and further traces."""
    kept: list[tuple[Preamble, list[Array]]] = []
    others, name = set(), trace.preamble.trace
    for section in sections:
        rows = np.frombuffer(section.numbers).reshape(-1, 2 + len(trace.levels))
        if not kept:
            kept.append((trace.preamble, [rows]))
            continue
        stated, first, last = Preamble(section.text), kept[0][1][0], kept[-1][1][-1]
        name = stated.trace or name
        is_inside = first[:, 1].min() <= rows[0, 1] <= first[:, 1].max()  # as markers are
        is_joined = not is_inside and section.text[-1:] == trace.preamble.rows[-1:]
        if name != trace.preamble.trace:
            others.add(name)
        elif len(section.text) < 3 and _goes_on(kept[-1][1][0][0, 1], last[:, 1], rows[0, 1]):
            kept[-1][1].append(rows)
        elif (
            is_joined or rows[0, 1] == first[0, 1] or len(rows) >= min(len(first), _TELLING_POINTS)
        ):
            kept.append((stated, [rows]))
        elif len(section.text) == 1:
            log.damage.add(int(rows[0, 0]), "the rows from here on are no part of the sweep above")
    if others:
        warn(f"{log.source} holds {len(others) + 1} traces. Only the first was read.")
    parts = []
    for stated, runs in kept:
        rows = np.concatenate(runs)
        at = rows[:, 1]
        again = np.flatnonzero((at[1:] == at[0]) & (at[:-1] != at[0])) + 1
        parts += [_Part(stated, own) for own in np.split(rows, again)]
    return parts


def _goes_on(first: float, earlier: Array, frequency: float) -> bool:
    """Whether a frequency lies beyond those before it, in the direction in which they run."""
    last = float(earlier[-1])
    return frequency != first and (last == first or (frequency > last) == (last > first))


def _frequencies(
    points: Array, stated: Preamble, headings: list[str], trace: Trace, log: Log
) -> tuple[Array, str]:
    """Return the frequencies as written or as the preamble implies them, and their unit."""
    if trace.frequency is not None:
        ends = float(points[:, 1].min()), float(points[:, 1].max())
        unit = own_units(trace, headings, trace.frequency)[0] or stated.unit_of_frequencies(*ends)
        return points[:, 1], (unit != "s") * unit or trace.preamble.unit_of_frequencies(*ends)
    stated = stated if stated.band(2) else trace.preamble
    lines = points[:, 0]
    lost = [place for place in log.damage.places if lines[0] <= place <= lines[-1] + 1]
    index = np.arange(len(points)) + np.searchsorted(sorted(lost), lines)
    count = len(points) + len(lost)
    band = stated.band(count)
    if band is None or count != (stated.n_points or count):
        raise log.at(int(lines[0])).error(
            "mismatch",
            f"the export has no column of frequencies, and its {count:,} rows of levels are not "
            f"the {stated.n_points:,} points that it states.",
            "Export it again in full, or with its frequencies.",
        )
    return band[0] + (band[1] - band[0]) * (index / max(count - 1, 1)), band[2]


def _choose_columns(values: Array, trace: Trace, headings: list[str], log: Log) -> list[int]:
    """Return all the columns of levels if they are sweeps in time, or else the one to read."""
    every = list(range(len(trace.levels)))
    if len(every) == 1:
        return every
    names = [headings[column] for column in trace.levels]
    for row in trace.preamble.rows:  # such as a line of each trace's type
        is_of_traces = len(row) == trace.width and re.search(r"(?i)type|name|mode", row[0])
        if is_of_traces and row != headings and all(map(_KIND.search, row[1:])):
            names = [
                f"{name} {row[k]}".strip() for name, k in zip(names, trace.levels, strict=True)
            ]
    are_kinds = trace.are_traces or any(map(_KIND.search, names))
    is_flat = ~(np.fmax.reduce(values) > np.fmin.reduce(values))
    are_alike = not are_kinds and len({re.sub(r"\d", "", name) for name in names}) == 1
    if not are_kinds and all(map(_SWEEP.search, names)):
        return every
    if (
        are_alike
        and (trace.frequency is None or len(every) > _MOST_TRACES)
        and is_flat.mean() < 0.5
    ):
        return every
    if (
        are_alike
        and 2 < len(every) <= _MOST_TRACES
        and len(values) >= _TELLING_POINTS
        and _all_cross(values)
    ):
        warn(f"{log.source}: its {len(every)} columns of levels were read as sweeps in time.")
        return every

    names_levels = any(map(_LEVEL.search, names))

    def unfitness(k: int) -> list[bool]:
        is_other = names_levels and not _LEVEL.search(names[k])
        return [is_flat[k], is_other, *(bool(words.search(names[k])) for words in _UNFIT)]

    best = min(every, key=unfitness)
    is_trace = [not name or bool(_LEVEL.search(name) or _KIND.search(name)) for name in names]
    n_traces = sum(k == best or is_trace[k] or bool((values[:, k] < 0).any()) for k in every)
    if n_traces > 1:
        which = "the first" if best == 0 else f"the one in column {trace.levels[best] + 1}"
        name = f", {quoted(names[best])}," if names[best] else ""
        warn(f"{log.source} holds {n_traces} traces. Only {which}{name} was read.")
    return [best]


def _all_cross(values: Array) -> bool:
    """Whether each column is now above and now below each other, as no held trace is."""
    return all((a > b).any() and (a < b).any() for a, b in combinations(values.T, 2))


def add_sweep(place: int, stamp: Stamp | None, values: Array, centres: Array, log: Log) -> None:
    """Add a whole sweep, with its frequencies in Hz."""
    log.stated_starts.append(place)
    row = Row(place, log.defer(stamp) if stamp else _NO_TIME, values)
    log.add_row(row, centres.tobytes(), partial(_describe, centres, place))


def _describe(centres: Array, place: int) -> Hop:
    steps = np.diff(np.unique(centres))
    if not len(steps):
        return Hop(centres[0], 0.0, centres, place)
    # The mean undoes the rounding of frequencies, once the gaps between segments are left out.
    return Hop(centres[0], steps[steps <= 2 * np.median(steps)].mean(), centres, place)
