"""Rows of sources on the terminal. What a user can check against the logs comes first."""

from sktensorcart.cli.tables import Row
from sktensorcart.plotting.common import printable

_DEGREES = ("latitude", "longitude")
_COORDINATES = (*_DEGREES, "x (m)", "y (m)", "z (m)")
_NAMES = ("label", "loudest at")
_LONGEST_NAME = 20  # characters; sources.csv has the whole
_UNKNOWN = "-"


def printed_table(rows: list[Row], without: tuple[str, ...] = ()) -> list[str]:
    """Lay out `rows`, site by site if any share one, with a note on their times."""
    if not rows:
        return []
    stamps = [row[end] for row in rows for end in ("first_heard", "last_heard") if row[end]]
    part, note = _clock(stamps)
    if shared := len({row["site"] for row in rows}) < len(rows):
        rows = sorted(rows, key=lambda row: (row["site"], row["peak_mhz"] or 0.0))
    table, above = [], None
    for row in rows:
        place = ({"site": str(row["site"])} if shared else {}) | _place(row)
        repeated: dict[str, str] = dict.fromkeys(place if shared and place == above else (), "")
        table.append(_signal(row, part) | place | repeated)
        above = place
    known = [name for name in table[0] if any(cells[name] != _UNKNOWN for cells in table)]
    columns = [
        _aligned(name, [cells[name] for cells in table]) for name in known if name not in without
    ]
    lines = ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
    return ["", *lines, "", *note]


def in_words(row: Row) -> str:
    """Give a source's place, error and band in one phrase."""
    cells = _place(row)
    place = ", ".join(cells[name] for name in _COORDINATES if name in cells)
    band = "" if row["low_mhz"] is None else f", {_band(row)} MHz"
    return f"{place} (error {cells['error']}){band}, loudest at {printable(row['loudest_sensor'])}"


def _clock(stamps: list[str]) -> tuple[slice, list[str]]:
    """Choose the part of the ISO `stamps` that tells them apart, and put the rest in a note."""
    if not stamps:
        return slice(0), []
    first, last, zone = min(stamps), max(stamps), ", UTC" * stamps[0].endswith("Z")
    if first[:10] == last[:10]:
        return slice(11, 19), [f"First and last heard are on {first[:10]}{zone}."]
    if first[:4] == last[:4]:
        return slice(5, 16), [f"First and last heard are month-day and time, in {first[:4]}{zone}."]
    return slice(10), [f"First and last heard are dates{zone}; sources.csv has the times."]


def _aligned(heading: str, cells: list[str]) -> list[str]:
    width = max(map(len, [heading, *cells]))
    justify = str.ljust if heading in _NAMES else str.rjust
    return [justify(cell, width) for cell in (heading, *cells)]


def _signal(row: Row, clock: slice) -> dict[str, str]:
    return {
        "source": str(row["source"]),
        "label": _name(row.get("label") or _UNKNOWN),
        "dB": _number(row["received_db"], ".1f"),
        "loudest at": _name(row["loudest_sensor"]),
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


def _name(name: str) -> str:
    """Shorten in the middle, since names tend to differ at their ends."""
    text, half = printable(name), (_LONGEST_NAME - 2) // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}..{text[-half:]}"
