"""Read the logs that one receiver wrote, such as one an hour, as a single log."""

from dataclasses import replace
from datetime import tzinfo
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.files import File
from sktensorcart.io.limits import check_size
from sktensorcart.io.messages import listed, warn
from sktensorcart.io.sweeps.fftw import is_fftw
from sktensorcart.io.sweeps.grid import merge_centres, widths_differ
from sktensorcart.io.sweeps.iq.spectra import WelchSettings
from sktensorcart.io.sweeps.iq.storage import find_recording
from sktensorcart.io.sweeps.order import in_order_written
from sktensorcart.io.sweeps.reader import Sweep, parse_sweep, read_recording, read_sweep
from sktensorcart.io.zones import local_to_utc, undo_soapy_shift, warn_of_step_back

_APART = "Narrow the pattern, so that it matches only logs with the same settings."


def read_series(paths: list[Path], zone: tzinfo | None, unit: Any, dayfirst: bool | None) -> Sweep:
    """Return the sweeps of all the logs, by time. Logs that hold no times go by their names."""
    if len(paths) == 1:
        return read_sweep(paths[0], timezone=zone, unit=unit, dayfirst=dayfirst)
    logs = _read_each(paths, zone, unit, dayfirst)
    _check_alike(logs)
    utc = all(sweep.utc for sweep in logs.values())
    local_zone = None if utc else zone
    # A log whose clock needs no conversion has no part in settling the hour that comes twice.
    local = {path: sweep.times for path, sweep in logs.items() if utc or not sweep.utc}
    order = in_order_written(local, local_zone)
    for run in _runs_by_band(order, logs):
        _set_clock(run, logs, local_zone)
    return _join([logs[path] for path in order + [p for p in logs if p not in local]], paths[0])


def _read_each(
    paths: list[Path], zone: tzinfo | None, unit: str, dayfirst: bool | None
) -> dict[Path, Sweep]:
    """Read the logs that hold rows, on their own clocks. Of a log and its copy, keep the longer."""
    logs: dict[object, tuple[Path, Sweep]] = {}
    rowless, size = [], 0
    for path in paths:
        try:
            if find_recording(path):
                sweep = read_recording(path, None, WelchSettings())
            else:
                sweep = parse_sweep(File(path), None, unit, dayfirst).sweep
        except ReadError as error:
            if error.kind != "empty":
                raise
            rowless.append(path)
            continue
        if zone is not None and sweep.format == "soapy_power_binary":
            sweep = replace(sweep, times=undo_soapy_shift(sweep.times, zone))
        size += sweep.power.size
        check_size((size,), "the logs up to this one", "Narrow the pattern.", File(path).place)
        name = path.with_name(path.name.removesuffix(".gz"))
        key = name, sweep.times[:1].tobytes(), sweep.frequencies[0]
        if key not in logs or sweep.power.size > logs[key][1].power.size:
            logs[key] = path, sweep
    if not logs:
        cause = f"None of the logs holds a complete row: {listed(map(str, paths))}."
        raise ReadError(cause, paths[0], kind="empty")
    if lost := [path.name for path in rowless if find_recording(path) or not _just_begun(path)]:
        warn(f"{paths[0].parent}: left out {listed(lost)}, with no complete row of a sweep log.")
    if any(sweep.utc for _, sweep in logs.values()) and zone is None:
        for path, sweep in logs.values():
            if not sweep.utc:
                cause = "its times are in an unknown time zone, but its sensor's other logs in UTC."
                raise File(path).place.error("mismatch", cause, "Give the timezone.", "timezone")
    return dict(logs.values())


def _just_begun(path: Path) -> bool:
    """Whether a file without rows is empty, or ends within its first line or hop."""
    head = next(File(path).chunks()).strip(b"\0 \r\n")
    return b"\n" not in head or is_fftw(head)


def _share_band(one: Sweep, other: Sweep) -> bool:
    low = max(one.frequencies[0], other.frequencies[0])
    return bool(low <= min(one.frequencies[-1], other.frequencies[-1]))


def _check_alike(logs: dict[Path, Sweep]) -> None:
    timeless = [path for path, sweep in logs.items() if np.isnat(sweep.times).any()]
    if 0 < len(timeless) < len(logs):
        cause = f"{timeless[0]} holds no times, unlike its sensor's other logs."
        raise ReadError(f"{cause} {_APART}", timeless[0], kind="mismatch")
    kinds = {(s.bin_width, *s.frequencies[[0, -1]]): path for path, s in logs.items()}
    for first, second in combinations(kinds.values(), 2):
        one, other = logs[first], logs[second]
        if _share_band(one, other) and widths_differ(one.bin_width, other.bin_width):
            raise ReadError(
                f"The bins of {first} are {one.bin_width:.8g} Hz wide and those of {second} "
                f"{other.bin_width:.8g} Hz, so their levels cannot be compared. {_APART}",
                second,
                kind="mismatch",
            )


def _runs_by_band(order: list[Path], logs: dict[Path, Sweep]) -> list[list[Path]]:
    """Group logs that follow one another. Those of other bands may run at the same time."""
    runs: list[list[Path]] = []
    for path in order:
        run = next((run for run in runs if _share_band(logs[run[-1]], logs[path])), None)
        if run is None:
            runs.append([path])
        else:
            run.append(path)
    return runs


def _set_clock(run: list[Path], logs: dict[Path, Sweep], zone: tzinfo | None) -> None:
    """Convert the times of successive logs together, as one alone may lie in a repeated hour."""
    times = np.concatenate([logs[path].times for path in run])
    ends = np.cumsum([len(logs[path].times) for path in run])

    def at(sweep: int) -> Place:
        return File(run[int(np.searchsorted(ends, sweep, side="right"))]).place

    if zone is not None and not np.isnat(times).any():
        times = local_to_utc(times, zone, at)
        for path, own in zip(run, np.split(times, ends[:-1]), strict=True):
            logs[path] = replace(logs[path], times=own, utc=True)
    warn_of_step_back(times, at)


def _join(sweeps: list[Sweep], first: Path) -> Sweep:
    frequencies, bins = merge_centres(
        [sweep.frequencies for sweep in sweeps], [sweep.bin_width for sweep in sweeps]
    )
    times = np.concatenate([sweep.times for sweep in sweeps])
    shape = len(frequencies), len(times)
    check_size(shape, "with the logs beside it, the bins by sweeps", _APART, File(first).place)
    order = np.argsort(times, kind="stable")
    sources = np.repeat(np.arange(len(sweeps)), [len(sweep.times) for sweep in sweeps])
    columns, power = np.argsort(order), np.full(shape, np.nan)
    own_bins = np.split(bins, np.cumsum([len(sweep.frequencies) for sweep in sweeps]))
    for k, sweep in enumerate(sweeps):
        power[np.ix_(own_bins[k], columns[sources == k])] = sweep.power
    steps = np.concatenate([np.diff(sweep.times) for sweep in sweeps])
    pace = np.sort(steps)[len(steps) // 2] if len(steps) else np.timedelta64(0, "us")
    kept = _mend_split_sweeps(power, times[order], sources[order], pace)
    return replace(
        max(sweeps, key=lambda sweep: sweep.power.size),
        power=power if kept.all() else power[:, kept],
        frequencies=frequencies,
        times=times[order][kept],
    )


def _mend_split_sweeps(
    power: NDArray[np.float64],
    times: NDArray[np.datetime64],
    sources: NDArray[np.intp],
    pace: np.timedelta64,
) -> NDArray[np.bool_]:
    """Fill a sweep from the next, if another log has the rest of it. Mark the sweeps that stay."""
    kept, start = np.ones(len(times), dtype=bool), 0
    for column in (np.flatnonzero(np.diff(sources)) + 1).tolist():
        start = column - 1 if kept[column - 1] else start
        known, wait = ~np.isnan(power[:, column]), times[column] - times[start]
        later = wait > np.timedelta64(0) and not wait < pace
        if not later and np.isnan(power[known, start]).all():
            power[known, start], kept[column] = power[known, column], False
    return kept
