"""Convert a receiver's local clock to UTC, across daylight-saving changes."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.errors import Place, RepeatedHourWarning
from sktensorcart.io.messages import warn

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*(?:([+-])(\d\d?)(?::?([0-5]\d))?)?|Z", re.IGNORECASE)
_FIXED_OFFSET = "give the clock's fixed offset as the timezone, such as 'UTC' or '+01:00'."
_MINUTE = np.timedelta64(1, "m")
CORRECTION = _MINUTE  # A time server steps a clock back by less.


def resolve_timezone(zone: str | tzinfo) -> tzinfo:
    """Return the zone for a name such as "Europe/Berlin" or an offset such as "+02:00"."""
    zone = getattr(zone, "zone", None) or zone  # pytz's zones are wrong in datetime.replace
    if isinstance(zone, tzinfo):
        return zone
    try:
        if not (match := _OFFSET.fullmatch(zone.strip())) or not match[0]:
            return ZoneInfo(zone.strip())
        offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    except (ZoneInfoNotFoundError, ValueError, OSError, AttributeError, TypeError):
        raise ValueError(
            "timezone should be a name such as 'Europe/Berlin', an offset such as '+02:00', or a "
            f"tzinfo; got {zone!r}. On Windows, names need the tzdata package."
        ) from None


def local_to_utc(
    times: NDArray[np.datetime64], zone: tzinfo, at: Callable[[int], Place]
) -> NDArray[np.datetime64]:
    """Convert times that are in the order written. `at(index)` names one's place in the file."""
    early, late = both_passes(times, zone)
    if (skipped := late < early).any():
        index = int(skipped.argmax())
        cause = f"{_show(times[index])} does not exist in {zone}, where the clocks went forward."
        remedy = f"If the receiver's clock did not, {_FIXED_OFFSET}"
        raise at(index).error("value", cause, remedy, "timezone")
    repeated = np.flatnonzero(late > early)
    # A log may hold the repeated hours of several years, with nothing between.
    apart = (np.diff(repeated) > 1) | (np.abs(np.diff(times[repeated])) > np.timedelta64(1, "D"))
    for run in np.split(repeated, np.flatnonzero(apart) + 1) if len(repeated) else []:
        second_pass = run[_count_first_pass(run, early, late, at) :]
        early[second_pass] = late[second_pass]
    return early


def both_passes(
    times: NDArray[np.datetime64], zone: tzinfo
) -> tuple[NDArray[np.datetime64], NDArray[np.datetime64]]:
    """Return UTC for the first and the second pass; they differ only where the clocks change."""
    minutes, inverse = np.unique(times.astype("datetime64[m]"), return_inverse=True)
    early, late = (times - _offsets(minutes.tolist(), zone, fold)[inverse] for fold in (0, 1))
    return early, late


def warn_of_step_back(times: NDArray[np.datetime64], at: Callable[[int], Place]) -> None:
    """Say where times, in the order written, go back by up to an hour, as they do in autumn."""
    if len(times) < 2 or np.isnat(times).any():
        return
    steps = np.diff(times) / _MINUTE
    back = (steps < -1) & (steps >= -61)
    if np.median(steps) > 50:  # Hourly sweeps show the same time twice.
        back |= np.abs(steps) <= 1
    if back.any():
        index = int(back.argmax()) + 1
        warn(
            f"{at(index)}: the clock goes back from {_show(times[index - 1])} to "
            f"{_show(times[index])}, so sweeps of different moments share times, and a campaign "
            "mixes them. If summer time ended, give the timezone by name, such as 'Europe/Berlin'."
        )


def undo_soapy_shift(times: NDArray[np.datetime64], zone: tzinfo) -> NDArray[np.datetime64]:
    """Return UTC for soapy_power's Unix times, which it makes by taking UTC for local time."""
    minutes, inverse = np.unique(times.astype("datetime64[m]"), return_inverse=True)
    offsets = [time.replace(tzinfo=UTC).astimezone(zone).utcoffset() for time in minutes.tolist()]
    return times + np.array(offsets, dtype="timedelta64[us]")[inverse]


def _offsets(clock: list[datetime], zone: tzinfo, fold: int) -> NDArray[np.timedelta64]:
    offsets = [time.replace(tzinfo=zone, fold=fold).utcoffset() for time in clock]
    return np.array(offsets, dtype="timedelta64[us]")


def _count_first_pass(
    run: NDArray[np.intp],
    early: NDArray[np.datetime64],
    late: NDArray[np.datetime64],
    at: Callable[[int], Place],
) -> int:
    """Count how many of a run of sweeps in the repeated hour came before the clocks went back."""
    first, last = int(run[0]), int(run[-1])
    steps = np.diff(early[run]) / _MINUTE
    if len(steps) and steps.min() < -1:  # more than a time server's correction
        return int(steps.argmin()) + 1
    shift = (late[first] - early[first]) / _MINUTE
    before = (early[first] - early[first - 1]) / _MINUTE if first else np.inf
    after = (early[last + 1] - late[last]) / _MINUTE if last + 1 < len(early) else np.inf
    if len(run) == 2 and shift / 2 < min(before, after) < 1.5 * shift and abs(steps[0]) <= 1:
        return 1  # hourly sweeps
    # The clock never steps back, so the run belongs with the sweeps that it adjoins.
    if (before < shift) == (after < shift):
        message = (
            f"{at(first)}: this time occurs twice, as the clocks go back, and the log does not "
            f"show which is meant. The {'first' if before <= after else 'second'} was taken; to "
            f"settle it, {_FIXED_OFFSET}"
        )
        warn(RepeatedHourWarning(message))
    return len(run) if before <= after else 0


def _show(time: np.datetime64) -> str:
    return str(time.astype("datetime64[s]")).replace("T", " ")
