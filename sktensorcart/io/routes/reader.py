"""Read a route's table into a campaign."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np

from sktensorcart._extras import require
from sktensorcart._spelling import setting
from sktensorcart._typing import Array, Mask
from sktensorcart.io import options
from sktensorcart.io.campaign import Campaign, changed
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.joining.recording import Period, describe_times
from sktensorcart.io.messages import warn
from sktensorcart.io.projection import Projection
from sktensorcart.io.routes import cells, fixes
from sktensorcart.io.routes.coverage import locatable_bins
from sktensorcart.io.routes.roles import check_columns, is_ratio, load_columns
from sktensorcart.io.routes.route import Bin, Route
from sktensorcart.io.routes.several import Paths, line_name, route_files
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.labels import middle_frequency, named_rows, rows_with_label
from sktensorcart.io.tables.placeholders import Missing, check_missing
from sktensorcart.io.tables.reading_rows import group_by, merge_channels, rows_in_band
from sktensorcart.io.tables.roles import Roles


def read_route(
    path: Paths,
    *,
    columns: Mapping[str, str | None] | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    label: str | None = None,
    band: tuple[float, float] | None = None,
    period: tuple[Any, Any] | None = None,
    timezone: str | tzinfo | None = None,
    unit: str = "auto",
    dayfirst: bool | None = None,
    encoding: str | None = None,
    keep_fixes: bool = False,
) -> Campaign:
    """Read one moving receiver's table, as a campaign whose sensors are places along the route.

    Readings at one place are averaged in dB, but never across labels or frequencies. Rows with no
    GPS fix, a poor one or one out of the receiver's reach, and labels or frequencies heard at fewer
    than six places, are left out with a warning. Needs the ``io`` extra.

    Parameters
    ----------
    path : path, pattern, file object, or a list of them
        A text or .xlsx table, or WiGLE's CSV: ``latitude`` and ``longitude``, or ``x`` and ``y``
        in metres; ``level``; and optionally ``time``, ``height`` in metres, ``frequency`` and
        ``label``, which says what transmitter was heard. Or a column of levels for each
        transmitter. Several files are read as one table.
    columns : dict, optional
        The heading for any of those roles, such as ``{"level": "ED RSSI"}``. With ``""`` or None,
        no column has the role.
    missing : float, str or list of them, optional
        Values that stand for no reading, such as 0 or ``"unavailable"``.
    label : str, optional
        Keep only this label.
    band : (low, high), optional
        Keep the readings in this range, in Hz, ends included.
    period : (start, stop), optional
        Keep the readings from `start` to just before `stop`, as in `read_campaign`.
    timezone : str or tzinfo, optional
        The zone of local times. The result is then in UTC.
    unit : {"auto", "db", "linear"}, default="auto"
        The unit of the levels. With ``"auto"``, dB unless the heading says mW or W.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. Needed only where no date in the table tells.
    encoding : str, optional
        The code page of a table that is not UTF-8 or UTF-16.
    keep_fixes : bool, default=False
        Keep the fixes that the log marks as poor, and those that seem out of reach.

    Returns
    -------
    Campaign
        Its tensor is ``(N, F, 1)``: N places in the order of the table, named by their lines, and
        a bin for each of its `labels` or, without labels, for each frequency. The one slot starts
        at the first reading. The array is made at its first use.

    Raises
    ------
    ReadError
        If the table is wrong or ambiguous, the receiver never moves, or readings are too few.

    Notes
    -----
    Columns, labels and placeholders are told as in `read_campaign`. The gateways that heard a
    tracker are its labels, and a recurring ``channel`` is refused as one that may name
    transmitters. Unreadable times refuse only `period`. Text and numbers beyond ±360 in `missing`
    also mean no position. Of several pairs of coordinates, the moving one is taken. Metres under
    ``LATITUDE`` need ``columns={"x": "LONGITUDE", "y": "LATITUDE"}``.

    A fix is poor if it is marked as none, has under four satellites, or has an accuracy over 50 m
    or HDOP over 6 that is also four times that of the route's better fixes. A run of up to 20 fixes
    (5 without times) is out of reach if it takes five times the route's own pace to get there.
    Pauses, joined days and fast stretches stay.

    In WiGLE's CSV, a cell's -113 is a gap, and only Wi-Fi has frequencies. ``FirstSeen`` is local
    in format 1.4, and UTC in 1.6 and from Kismet.
    """
    route = load_route(
        path, columns, missing, label, band, period, timezone, unit, dayfirst, encoding, keep_fixes
    )
    return changed(route.campaign(route.bins), route=route)


def load_route(
    path: Paths,
    columns: Any,
    missing: Any,
    label: str | None,
    band: Any,
    period: Any,
    timezone: Any,
    unit: str,
    dayfirst: bool | None,
    encoding: str | None,
    keep_fixes: bool = False,
) -> Route:
    """Return the readings that can be used. The options are those of `read_route`."""
    require("pandas", "io")
    given, missing = check_columns(columns), check_missing(missing)
    band, unit = options.check_band(band), options.check_unit(unit)
    span, span_is_utc = options.check_period(period, dayfirst)
    options.check_encoding(encoding)
    zone = options.check_zone(timezone)

    label = None if label is None else str(label)
    roles, marks, taken, is_wigle = load_columns(route_files(path), given, label, missing, encoding)
    source = roles["level"].source
    places = cells.read_places(roles, missing)
    unit = "db" if unit == "auto" and is_ratio(roles["level"]) else unit
    levels = cells.read_levels(roles["level"], unit, missing)
    if is_ratio(roles["level"]) and "" not in missing:
        levels = cells.below_ceiling(levels, roles["level"])
    poor = fixes.marked_poor([] if keep_fixes else marks, len(levels))
    rows = np.flatnonzero(_usable(roles, places, levels, label, missing))
    roles = {role: column.take(rows) for role, column in roles.items()}
    hertz = cells.read_frequencies(roles, is_wigle)
    if "label" not in roles:
        hertz = merge_channels(hertz)
    times, utc = cells.read_clock(roles, zone, dayfirst, needed=span is not None)
    wanted = rows_in_band(hertz, band, source) & _in_period(times, span, span_is_utc, utc, source)
    if "frequency" in roles and "label" not in roles:
        wanted &= ~np.isnan(hertz)  # Reading them has warned of those.
    if not keep_fixes:
        wanted &= _sound(roles, places[rows], levels[rows], times, poor[rows])
    if label is not None:
        wanted &= rows_with_label(roles.get("label"), label, source)
    if not wanted.any():
        raise source.error("selection", "no reading is in all of the label, band and period given.")

    positions, projection = places[rows[wanted]], None
    if "latitude" in roles:
        projection = Projection.around(*positions.T[:2])
        positions[:, :2] = projection.to_xy(*positions.T[:2])
    labels = roles["label"].take(np.flatnonzero(wanted)) if "label" in roles else None
    lines, bins = roles["level"].lines[wanted], _bins(hertz[wanted], labels)
    route = Route(
        positions, levels[rows[wanted]], times[wanted], lines, bins, projection, utc, taken, source
    )
    seconds = cells.seconds_along(roles, times)[wanted] if np.isnat(times).all() else None
    return replace(route, bins=locatable_bins(route, source), seconds=seconds)


def _usable(
    roles: Roles, places: Array, levels: Array, label: str | None, missing: Missing
) -> Mask:
    """Mark the rows with a fix, a level and any label, and count those that lack one."""
    column = roles["level"]
    lacking = {
        "GPS fix" if "latitude" in roles else "position": np.isnan(places[:, :2]).any(axis=1),
        "height": np.isnan(places[:, 2:]).any(axis=1),
        "level": np.isnan(levels),
    }
    if "label" in roles:
        lacking["label"] = ~named_rows(roles["label"], label)
    usable = np.ones(len(levels), dtype=bool)
    for what, rows in lacking.items():
        rows = rows & usable
        usable &= ~rows
        if not usable.any():
            cause = f"no row is left, as {rows.sum():,} have no {what}."
            remedy = f"Check the columns, or record again with a {what}."
            raise column.source.error("empty", cause, remedy)
        if rows.any() and (rows := rows & ~cells.garbled(roles, missing)).any():
            warn(
                f"{column.source}: left out {rows.sum():,} of {len(rows):,} rows with no {what}, "
                f"the first on {line_name(column.source, column.lines[rows.argmax()])}."
            )
    return usable


def _sound(roles: Roles, places: Array, levels: Array, times: Any, poor: Mask) -> Mask:
    """Mark the rows whose fixes can be trusted, and count the others."""
    level, kept = roles["level"], np.flatnonzero(~poor)
    if not kept.size:
        remedy = f"To use them all the same, give {setting('keep_fixes', True)}."
        raise level.source.error("empty", "the log marks every fix as poor.", remedy, "keep_fixes")
    points = fixes.on_globe(places[:, :2]) if "latitude" in roles else places[:, :2]
    false = np.zeros_like(poor)
    seconds = cells.seconds_along(roles, times)
    false[kept] = fixes.out_of_reach(points[kept], seconds[kept], levels[kept])
    _warn_of_fixes(level, poor, "that the log marks as poor")
    _warn_of_fixes(level, false, "that the receiver could not have reached")
    return ~(poor | false)


def _warn_of_fixes(column: Column, rows: Mask, fault: str) -> None:
    if (lines := np.unique(column.lines[rows])).size:
        warn(
            f"{column.source}: left out {len(lines):,} of {len(np.unique(column.lines)):,} rows "
            f"with a fix {fault}, the first on {line_name(column.source, lines[0])}. To keep them, "
            f"give {setting('keep_fixes', True)}."
        )


def _in_period(times: Any, period: Period | None, in_utc: bool, utc: bool, source: Place) -> Mask:
    if period is None:
        return np.ones(len(times), dtype=bool)
    if np.isnat(times).all():
        remedy = f"Leave out {setting('period')}."
        raise source.error("mismatch", "there are no dates.", remedy, "period")
    options.check_period_zone(in_utc, utc, source)
    start, stop = period
    inside = (True if start is None else times >= start) & (True if stop is None else times < stop)
    if not np.any(inside):
        runs = describe_times(times[~np.isnat(times)]) + " UTC" * utc
        message = f"No readings lie in the period: {source} runs {runs}."
        raise ReadError(message, source.path, kind="selection", option="period")
    return np.asarray(inside)


def _bins(hertz: Array, labels: Column | None) -> list[Bin]:
    """Group the rows by label or else by frequency, in the order of frequency and then label."""
    if labels is None:
        keys = np.unique(hertz, return_inverse=True)[1]
    else:
        keys = np.unique(np.array(labels.texts, dtype=object), return_inverse=True)[1][labels.codes]
    bins = []
    for rows in group_by(keys):
        label = None if labels is None else labels.texts[labels.codes[rows[0]]]
        bins.append(Bin(rows, middle_frequency(hertz[rows]), label))
    return sorted(bins, key=lambda each: np.inf if np.isnan(each.frequency) else each.frequency)
