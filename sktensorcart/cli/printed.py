"""Rows of sources on the terminal. What a user can check against the logs comes first."""

from collections import Counter
from collections.abc import Iterator
from typing import Any
from unicodedata import combining, east_asian_width

from sktensorcart._words import counted, printable, shortened, shortened_apart
from sktensorcart.campaigns.mapped import CampaignMap
from sktensorcart.cli.console import say
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.export.sources import bearing_in_words, held_out_in_words, status_in_words
from sktensorcart.export.tables import Row

_DEGREES = ("latitude", "longitude")
_COORDINATES = (*_DEGREES, "x (m)", "y (m)", "z (m)")
_NAMES = ("label", "status", "loudest at")
_UNKNOWN = "-"
_NOT_OF_ROUTES = ("duty",)  # one receiver that moves cannot tell off from out of range
_LEGEND = "dB is its level in one bin where it is loudest. Error is the reach of the 90% region."
_MOST_PRINTED = 30  # sources of a route, which may have passed hundreds


def rows_of(mapped: CampaignMap) -> list[Row]:
    """Return the table of sources, with None for what is not known."""
    return _records(mapped.sources)


def _records(table: Any) -> list[Row]:
    rows: list[Row] = table.astype(object).where(table.notna(), None).to_dict("records")
    return rows


def print_sources(
    mapped: CampaignMap, on_route: bool = False, shown: list[Row] | None = None
) -> None:
    """Print what was found, or what to try. `shown` are rows to print in place of its own."""
    rows, without = rows_of(mapped), _NOT_OF_ROUTES if on_route else ()
    shared = len({row["site"] for row in rows}) < len(rows)
    if not rows:
        lines = _none_found(mapped, on_route)
    elif mapped.n_fits > 1:
        lines = _found_one_by_one(rows, without, _is_stream(mapped))
    else:
        sites = _records(mapped.sites) if shared and not shown else []
        lines = _found_together(mapped, rows, printed_table(shown or rows, without, sites), sites)
    outside = _outside(rows, "site") if shared else _outside(rows[:_MOST_PRINTED], "source")
    for line in (*lines, *outside, *_calibration(mapped), *_changes(mapped)):
        say(line)


def _is_stream(mapped: CampaignMap) -> bool:
    return isinstance(mapped.model, OnlineCartographer)


def _outside(rows: list[Row], by: str) -> Iterator[str]:
    firsts = {row["site"]: row for row in reversed(rows) if row["bearing_deg"] is not None}
    if firsts:
        yield "Probably outside the receivers, so that the bearing is surer than the distance:"
    for row in reversed(firsts.values()):
        where = bearing_in_words(row["bearing_deg"])
        yield f"  {by} {row[by]}, {where}, with a chance of {row['outside']:.0%}"


def _calibration(mapped: CampaignMap) -> Iterator[str]:
    if (gains := mapped.gains_db) is not None:
        yield f"The receivers' gains are from {gains.min():+.1f} to {gains.max():+.1f} dB."


def _changes(mapped: CampaignMap) -> Iterator[str]:
    if mapped.gone is None:
        return
    statuses, gone = list(mapped.sources["status"]), _records(mapped.gone)
    counts = ", ".join(f"{statuses.count(each):,} {each}" for each in ("new", "moved", "known"))
    yield f"Against the baseline: {counts}, {len(gone):,} gone."
    for row in gone[:_MOST_PRINTED]:
        yield f"  its source {row['earlier_source']} is gone from {in_words(row)}"
    if len(gone) > _MOST_PRINTED:
        yield f"The other {len(gone) - _MOST_PRINTED:,} are in gone.csv."


def _none_found(mapped: CampaignMap, on_route: bool) -> Iterator[str]:
    if on_route:
        yield "No sources found. If one is known to be there, give --rank 1."
        return
    yield "No sources found."
    if not _is_stream(mapped):
        yield "A source that keeps moving fits no one place: try --online, with --rank."
    if mapped.model.n_features_in_ == 1 and mapped.model.noise_floor == "auto":
        yield "In one bin, a source that is always on can pass for floor: see --noise-floor."


def _found_together(
    mapped: CampaignMap, rows: list[Row], table: list[str], sites: list[Row]
) -> Iterator[str]:
    model, found = mapped.model, f"Found {counted(len(rows), 'source')}"
    if (n_sites := len({row["site"] for row in rows})) < len(rows):
        found += f" at {counted(n_sites, 'site')}"
    if not _is_stream(mapped):
        yield f"{found}, with a path-loss exponent of {model.eta_:.1f}."
    else:
        yield f"{found}, shown as last heard."
    yield from (*table, _LEGEND)
    if any(site["hops"] for site in sites):
        yield "Sources that are on in turn are one row, as a hopper's are; sources.csv has each."
    if words := held_out_in_words(model):
        yield words
    if model.n_features_in_ == 1 and len(rows) > 1 and model.rank == "auto":
        yield "In one bin, a source that moves or fades counts as several: give --rank if you can."


def _found_one_by_one(rows: list[Row], without: tuple[str, ...], tracked: bool) -> Iterator[str]:
    order = "shown as last heard" if tracked else "the most heard first"
    yield f"Found {counted(len(rows), 'source')}, {order}."
    yield from (*printed_table(rows[:_MOST_PRINTED], without), _LEGEND)
    if len(rows) > _MOST_PRINTED:
        yield f"The other {len(rows) - _MOST_PRINTED:,} are in sources.csv."
    if "label" not in rows[0]:
        yield "If one transmitter hops between these frequencies, give --column frequency="
    yield "sources.npz has the map of each; model.npz is the model of source 0."


def printed_table(
    rows: list[Row], without: tuple[str, ...] = (), sites: list[Row] | None = None
) -> list[str]:
    """Lay out `rows`, under their `sites` if any are given, with a note on their times."""
    if not rows:
        return []
    stamps = [row[end] for row in rows for end in ("first_heard", "last_heard") if row[end]]
    part, note = _clock(stamps)
    short = shortened_apart(row.get("label") or _UNKNOWN for row in rows)
    rows = [row | {"label": short[row.get("label") or _UNKNOWN]} for row in rows]
    if sites:
        table = [cells for site in sites for cells in _of_site(site, rows, part)]
    else:
        table = [_signal(row, part) | _place(row) for row in rows]
    known = [name for name in table[0] if any(cells[name] != _UNKNOWN for cells in table)]
    columns = [
        _aligned(name, [cells[name] for cells in table]) for name in known if name not in without
    ]
    lines = ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
    return ["", *lines, "", *note]


def _of_site(site: Row, rows: list[Row], clock: slice) -> Iterator[dict[str, str]]:
    """Yield the cells of a site and then, unless it has one source or hops, those of each."""
    own = [row for row in rows if row["site"] == site["site"]]
    place = _place(site)
    cells = {"site": str(site["site"])} | _signal(own[0] | site, clock) | place
    if len(own) > 1:
        cells["source"] = f"{len(own)} {'in turn' if site['hops'] else 'sources'}"
        if statuses := Counter(row["status"] for row in own if row.get("status")):
            cells["status"] = ", ".join(f"{n} {status}" for status, n in sorted(statuses.items()))
    yield cells
    if len(own) > 1 and not site["hops"]:
        for row in sorted(own, key=lambda row: row["peak_mhz"] or 0.0):
            yield {"site": ""} | _signal(row, clock) | dict.fromkeys(place, "")


def in_words(row: Row) -> str:
    """Give a source's place, error and band in one phrase."""
    cells = _place(row)
    place = ", ".join(cells[name] for name in _COORDINATES if name in cells)
    band = "" if row["low_mhz"] is None else f", {_band(row)} MHz"
    words = [f"{place} (error {cells['error']}){band}"]
    if "loudest_sensor" in row:
        words.append(f"loudest at {printable(row['loudest_sensor'])}")
    if row.get("bearing_deg") is not None:
        words.append(f"probably outside {bearing_in_words(row['bearing_deg'])}")
    if "label" in row:
        words.append(f"label {printable(row['label'])}")
    if "status" in row:
        words.append(status_in_words(row["status"], row["earlier_source"]))
    return ", ".join(words)


def _clock(stamps: list[str]) -> tuple[slice, list[str]]:
    """Choose the part of the ISO `stamps` that tells them apart, and put the rest in a note."""
    if not stamps:
        return slice(0), []
    first, last, zone = min(stamps), max(stamps), ", UTC" * stamps[0].endswith("Z")
    if first[:10] == last[:10] == "1970-01-01":  # seconds from a start
        return slice(11, 19), ["First and last heard count from the log's time 0."]
    if first[:10] == last[:10]:
        return slice(11, 19), [f"First and last heard are on {first[:10]}{zone}."]
    if first[:4] == last[:4]:
        return slice(5, 16), [f"First and last heard are month-day and time, in {first[:4]}{zone}."]
    return slice(10), [f"First and last heard are dates{zone}; sources.csv has the times."]


def _aligned(heading: str, cells: list[str]) -> list[str]:
    width = max(map(_width, [heading, *cells]))
    justify = str.ljust if heading in _NAMES else str.rjust
    return [justify(cell, width + len(cell) - _width(cell)) for cell in (heading, *cells)]


def _width(text: str) -> int:
    return sum(1 + (east_asian_width(char) in "WF") for char in text if not combining(char))


def _signal(row: Row, clock: slice) -> dict[str, str]:
    return {
        "source": str(row["source"]),
        "label": row["label"],
        "status": status_in_words(row.get("status"), row.get("earlier_source")) or _UNKNOWN,
        "dB": _number(row["received_db"], ".1f"),
        "loudest at": shortened(row["loudest_sensor"]),
        "first": (row["first_heard"] or "")[clock].replace("T", " ") or _UNKNOWN,
        "last": (row["last_heard"] or "")[clock].replace("T", " ") or _UNKNOWN,
        "duty": _number(row["duty_cycle"], ".0%"),
        "MHz": _band(row),
    }


def _place(row: Row) -> dict[str, str]:
    cells = {name: _number(row[name], ".5f") for name in _DEGREES if name in row}
    cells |= {f"{name} (m)": _number(row[name], ".1f") for name in "xyz" if name in row}
    error = row["error_radius_m"]
    metres = _UNKNOWN if error is None else f"{error:.{0 if error > 10 else 1}f} m"
    return cells | {"error": metres}


def _band(row: Row) -> str:
    if row["low_mhz"] is None:
        return _UNKNOWN
    form = ".6f" if 0 < row["high_mhz"] - row["low_mhz"] < 0.01 else ".3f"
    return "-".join(dict.fromkeys(format(row[end], form) for end in ("low_mhz", "high_mhz")))


def _number(value: float | None, form: str) -> str:
    return _UNKNOWN if value is None else format(value, form)
