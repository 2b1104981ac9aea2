"""Warn of a table whose clock went back: by a reset, after a jump, or at the end of summer time."""

import numpy as np
from numpy.typing import NDArray

from sktensorcart._spelling import setting
from sktensorcart._typing import Indices
from sktensorcart.io.errors import Place
from sktensorcart.io.joining.axes import usual_step
from sktensorcart.io.joining.leaps import LEAST_JUMP, Pace, describe_excursion, first_excursion
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.tables.columns import Column

RESET = np.timedelta64(180, "D")  # A reset clock starts from a date that is long past.
_MINUTE = np.timedelta64(1, "m")
_IN_ORDER = 10  # steps forward to each one back
_ROWS_TO_A_RUN = 5  # at least, on average; shuffled rows make runs of about two
_AUTUMN_MONTHS = (3, 4, 9, 10, 11)  # south and north
_SATURDAY_23H = 71  # hours from the start of a Thursday, as 1 January 1970 was


def warn_of_reset(clock: Column, times: NDArray[np.datetime64]) -> None:
    """Warn of one run of rows that leaps back to long before the table's start."""
    early = np.flatnonzero(times < times[:1] - RESET) if times.size else np.empty(0, np.intp)
    if not early.size or early[-1] - early[0] >= early.size or not _runs_forward(times):
        return
    first = early[0]
    if times[first - 1] - times[early].max() > RESET:
        before, after = np.datetime_as_string(times[[first - 1, first]], unit="D")
        warn(
            f"{clock.at(first)}: the time goes back from {before} to "
            f"{after} for {early.size:,} rows, as if the clock was reset. Correct those times, or "
            "leave them out by giving a period."
        )


def warn_of_repeated_hour(source: Place, times: NDArray[np.datetime64]) -> None:
    """Warn if local times, in the order written, pass twice through an hour of an autumn night."""
    hours = times.astype("datetime64[h]")
    since_saturday = (hours.astype(np.int64) - _SATURDAY_23H) % (7 * 24)
    months = times.astype("datetime64[M]").astype(np.int64) % 12 + 1
    at_night = (since_saturday <= 4) & np.isin(months, _AUTUMN_MONTHS)
    if not at_night.any():
        return
    goes_back = at_night[1:] & (hours[1:] == hours[:-1]) & (np.diff(times) < -_MINUTE)
    twice = hours[1:][goes_back] if _runs_forward(times) else hours[:0]
    # In a table that was sorted, each time of that hour has twice the usual rows.
    moments, first, counts = np.unique(times, return_index=True, return_counts=True)
    for hour in np.unique(hours[at_night]):
        inside = hours[first] == hour
        usual = np.median(counts[~inside]) if len(moments) > inside.sum() else np.inf
        if hour in twice or np.median(counts[inside]) >= 2 * usual:
            warn(
                f"{source}: the hour from {str(hour).replace('T', ' ')}:00 comes twice, as when "
                "summer time ends, and its two passes are mixed. Give the clock's zone, such as "
                f"{setting('timezone', 'Europe/Berlin')}."
            )


def warn_of_jump_back(clock: Column, name: str, times: NDArray[np.datetime64]) -> None:
    """Warn if one receiver's times, in the order written, jump ahead and later come back."""
    stamps = times.astype("datetime64[us]").astype(np.int64)
    n_back, n_forward = (np.count_nonzero(sign * np.diff(stamps) > 0) for sign in (-1, 1))
    if clock.source.is_piece or np.isnat(times).any() or not 0 < _IN_ORDER * n_back <= n_forward:
        return
    step = int(usual_step(stamps))
    if found := first_excursion(stamps, Pace(step, step)):
        warn(f"{clock.at(found[0])}: the clock of {quoted(name)} {describe_excursion(*found[1:])}")


def forward_runs(times: NDArray[np.datetime64]) -> list[Indices] | None:
    """Split one receiver's rows where its time steps far back; None if they are in no order."""
    backs = np.flatnonzero(np.diff(times) < -np.timedelta64(LEAST_JUMP, "us")) + 1
    if len(backs) > 2 and len(np.unique(times)) < _ROWS_TO_A_RUN * len(backs):
        return None
    return np.split(np.arange(len(times)), backs)


def _runs_forward(times: NDArray[np.datetime64]) -> bool:
    steps = np.diff(times).astype(np.int64)
    return bool((steps > 0).sum() > 2 * (steps < 0).sum())
