"""Refuse or mend receivers that cannot be joined, naming the ones at fault."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median_low

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sktensorcart._spelling import setting
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.joining import leaps
from sktensorcart.io.joining.axes import Axis, usual_step
from sktensorcart.io.joining.recording import Recording, describe_times
from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.options import check_period_zone
from sktensorcart.io.tables.clock_steps import RESET

# A computer without a battery starts in 1970, and a GPS receiver without a fix in 1980.
_UNSET_BEFORE, _SET_AFTER = np.datetime64("1981-01-01"), np.datetime64("1990-01-01")
_AT_ONCE = np.timedelta64(1, "s")


def sensor_places(names: list[str], logs: list[Path], table: Place) -> list[Place]:
    """Return what messages call each sensor's readings: in its log, or else in the `table`."""
    files = [Place(str(log), log) for log in logs] or [table] * len(names)
    return [
        Place(f"{quoted(n)} in {file}", file.path) for n, file in zip(names, files, strict=True)
    ]


def check_axes(
    recording: Recording, label: Place, by_frequency: bool, by_time: bool, in_utc: bool
) -> None:
    """Refuse options that need an axis which the recording lacks."""
    if by_frequency and np.isnan(recording.frequencies).any():
        remedy = f"Leave out {setting('band')} and {setting('bin_width')}."
        raise label.error("mismatch", "there are no frequencies.", remedy, "band")
    if by_time and np.isnat(recording.times).any():
        remedy = f"Leave out {setting('period')} and {setting('slot')}."
        raise label.error("mismatch", "there are no times.", remedy, "period")
    check_period_zone(in_utc, recording.utc, label)


def _refusal(message: str, culprit: Place, option: str | None = None) -> ReadError:
    return ReadError(message, culprit.path, kind="mismatch", option=option)


def _name(recordings: list[Recording], labels: list[Place]) -> str:
    shown = ", ".join(labels[recording.sensor].name for recording in recordings[:3])
    return shown if len(recordings) <= 3 else f"{shown} and {len(recordings) - 3} more"


def as_one_slot(recordings: list[Recording]) -> list[Recording]:
    """Give single sweeps one time, as when one analyser is carried from place to place."""
    if any(len(recording.times) != 1 for recording in recordings):
        return recordings
    times = np.concatenate([recording.times for recording in recordings])
    timeless = np.isnat(times)
    if timeless.all() or (not timeless.any() and times.max() - times.min() < _AT_ONCE):
        return recordings
    when = "some have no time" if timeless.any() else f"they run from {describe_times(times)}"
    warn(
        f"Each receiver has one sweep, and {when}. They were taken as one slot, which holds if no "
        "transmitter changed in between."
    )
    first, utc = times[~timeless].min(keepdims=True), all(each.utc for each in recordings)
    return [replace(recording, times=first, utc=utc) for recording in recordings]


def check_clocks(recordings: list[Recording], labels: list[Place]) -> None:
    """Refuse clocks that are absent, unset, or in an unknown zone beside known ones."""
    timeless = [r for r in recordings if np.isnat(r.times).any()]
    if timeless:
        _check_sweep_counts(recordings, timeless, labels)
        return
    unset = [r for r in recordings if r.times.min() < _UNSET_BEFORE]
    if unset and any(r.times.max() > _SET_AFTER for r in recordings):
        raise _refusal(
            f"The clock of {_name(unset, labels)} was not set: it runs from "
            f"{describe_times(unset[0].times)}. Correct those times, or leave them out by giving "
            "a period.",
            labels[unset[0].sensor],
            "period",
        )
    local = [r for r in recordings if not r.utc]
    if 0 < len(local) < len(recordings):
        raise _refusal(
            f"The times of {_name(local, labels)} are in an unknown time zone, while those of "
            f"{_name([r for r in recordings if r.utc], labels)} are known in UTC. Give the "
            "timezone, or a 'timezone' column in the sensors table.",
            labels[local[0].sensor],
            "timezone",
        )


def without_reset_clocks(recordings: list[Recording], labels: list[Place]) -> list[Recording]:
    """Leave out, with a warning, what a few receivers date far from the readings of the rest.

    A receiver with no other readings is left as it is, for `check_overlap` to refuse.
    """
    times = np.unique(np.concatenate([recording.times for recording in recordings]))
    if np.isnat(times).any():
        return recordings
    starts = times[np.r_[True, np.diff(times) > RESET]]
    if len(starts) == 1:
        return recordings
    eras = [np.searchsorted(starts, recording.times, side="right") - 1 for recording in recordings]
    present = np.bincount(np.concatenate([np.unique(own) for own in eras]))
    is_stray = present <= present.max() / 2
    mended = []
    for recording, own in zip(recordings, eras, strict=True):
        stray = is_stray[own]
        if stray.any() and not stray.all():
            warn(
                f"The clock of {labels[recording.sensor]} seems to have been reset: left out its "
                f"readings from {describe_times(recording.times[stray])}, {stray.sum():,} of "
                f"{len(stray):,}, which are far from those of the other receivers."
            )
            kept = np.flatnonzero(~stray)
            total, count = recording.total[:, kept], recording.count[:, kept]
            mended.append(replace(recording, total=total, count=count, times=recording.times[kept]))
        else:
            mended.append(recording)
    return mended


def warn_of_jumps(recordings: list[Recording], labels: list[Place]) -> None:
    """Name a receiver whose gap is undone later, or is as long as it outlasts the others."""
    if any(np.isnat(recording.times).any() for recording in recordings):
        return
    clocks = [recording.times.astype(np.int64) for recording in recordings]
    steps = [int(usual_step(times)) for times in clocks]
    paces = [leaps.Pace(step, median_low(steps)) for step in steps]
    gaps = [
        [leap for leap in leaps.find_leaps(times, pace).values() if leap.size > 0]
        for times, pace in zip(clocks, paces, strict=True)
    ]
    ends = [int(times[-1]) for times in clocks]
    for n, (recording, pace) in enumerate(zip(recordings, paces, strict=True)):
        label = labels[recording.sensor]
        if found := leaps.first_excursion(clocks[n], pace):
            warn(f"The clock of {label} {leaps.describe_excursion(*found[1:])}")
        elif jump := _lasting_jump(n, gaps, ends, pace):
            warn(
                f"The clock of {label} seems to jump ahead by about "
                f"{leaps.describe_span(jump.size)} to {leaps.describe_moment(jump.time)}: it has a "
                "gap there, and ends that much after the others. If so, its later readings are in "
                "the wrong slots: correct their times, or end the period before the gap."
            )


def _lasting_jump(
    n: int, gaps: list[list[leaps.Leap]], ends: list[int], pace: leaps.Pace
) -> leaps.Leap | None:
    others = gaps[:n] + gaps[n + 1 :]
    rare = leaps.rare_ones(gaps[n])
    own = [each for leap in rare if (each := pace.unshared(leap, others)).size > pace.tolerance]
    for i, leap in enumerate(own):
        start = leap.time - leap.size
        later = [end for m, end in enumerate(ends) if m != n and end > start + pace.tolerance // 2]
        if len(later) >= leaps.WITNESSES:
            front, together = pace.front(later, leap.size)
            if together and pace.explains(own[i:], ends[n] - front):
                return leap
    return None


def _check_sweep_counts(
    recordings: list[Recording], timeless: list[Recording], labels: list[Place]
) -> None:
    if len(timeless) < len(recordings) or len({len(r.times) for r in recordings}) > 1:
        raise _refusal(
            f"The log of {_name(timeless, labels)} holds no times, so it can be joined only with "
            "others that hold none and have as many sweeps. Record in a text format.",
            labels[timeless[0].sensor],
        )
    if len(recordings) > 1:
        warn("The logs hold no times, so their sweeps were matched in order.")


def check_overlap(
    axis: Axis,
    recordings: list[Recording],
    labels: list[Place],
    describe: Callable[[Recording], str],
    complaint: str,
    remedy: str,
) -> None:
    """Refuse groups of receivers that have no cell of an axis in common."""
    count = len(recordings)
    receivers = np.repeat(np.arange(count), [len(share.cells) for share in axis.shares])
    cells = count + np.concatenate([share.cells for share in axis.shares])
    size = count + len(axis.values)
    graph = sparse.coo_matrix((np.ones(len(cells), bool), (receivers, cells)), (size, size))
    groups = connected_components(graph, directed=False)[1][:count]
    main = np.bincount(groups).argmax()
    apart = [r for r, group in zip(recordings, groups, strict=True) if group != main]
    if apart:
        other = recordings[int(np.argmax(groups == main))]
        raise _refusal(
            f"The receivers {complaint}: {_name(apart, labels)} ({describe(apart[0])}) against "
            f"{labels[other.sensor]} ({describe(other)}). {remedy}",
            labels[apart[0].sensor],
        )


def warn_of_slow_receiver(recordings: list[Recording], labels: list[Place], axis: Axis) -> None:
    """Say when one receiver has made the slots far longer than most others need."""
    steps = np.array([usual_step(r.times.astype(np.int64)) for r in recordings]) / 1e6
    merged = any(len(share.cells) < share.weights.shape[1] for share in axis.shares)
    if merged and steps.max() > 10 * np.median(steps[steps > 0] if steps.any() else 0):
        warn(
            f"Slots last {steps.max():g} s, the time between the readings of "
            f"{labels[recordings[steps.argmax()].sensor]}. Give a shorter slot to keep more detail."
        )


def warn_of_silent(names: list[str], heard: set[int]) -> None:
    """Name the sensors whose part of the tensor is all NaN."""
    if silent := [name for n, name in enumerate(names) if n not in heard]:
        warn(f"There are no readings for {listed(silent)}, so their part of the tensor is NaN.")
