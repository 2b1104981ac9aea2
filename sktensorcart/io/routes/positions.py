"""Tell which two columns hold the moving receiver's position."""

import re

import numpy as np

from sktensorcart.io.messages import listed
from sktensorcart.io.routes.fixes import on_globe
from sktensorcart.io.tables import contents, headings
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.roles import naming

_ANGLE = re.compile(r"(.*?)(?:(latitude|\blat\b)|longitude|\b(?:long?|lng)\b)(.*)").fullmatch
_NO_PLACE = re.compile("err|acc|sigma|std|var|dir|hemi|delta|diff|offset|^ref$").search
_AT_REST = 30.0  # metres within which most fixes of a receiver at rest lie
_MORE_PLACES = 3  # times those of the other end, which may be several masts

Pair = tuple[Column, Column]


def angle_of(heading: str) -> tuple[str, str] | None:
    """Return "latitude" or "longitude" if a heading has such a word, and whose it is."""
    text = re.sub(r"(?<=[a-z])(?=L)", " ", headings.split_unit(heading[:300])[0])
    if not (match := _ANGLE(" ".join(headings.words(text)))):
        return None
    owner = headings.squash(match[1] + match[3])
    return None if _NO_PLACE(owner) else ("latitude" if match[2] else "longitude", owner)


def angle_pairs(columns: list[Column]) -> list[Pair]:
    """Return each latitude that holds numbers, with its longitude."""
    found = {angle: c for c in columns if (angle := angle_of(c.heading)) and any(c.texts)}
    return [
        (column, found["longitude", owner])
        for (role, owner), column in found.items()
        if role == "latitude" and ("longitude", owner) in found
    ]


def moving_pair(table: Table, pairs: list[Pair], plain: list[Pair]) -> Pair:
    """Return the pair that moves. Of several that do, a `plain` one is the receiver's."""
    counts = {pair: _count_places(pair) for pair in pairs}
    moving = sorted((pair for pair in pairs if counts[pair]), key=lambda pair: -counts[pair])
    if preferred := [pair for pair in plain if pair in moving or not moving]:
        return preferred[0]
    if len(moving) > 1 and counts[moving[0]] < _MORE_PLACES * counts[moving[1]]:
        north, east = moving[0]
        table.fail(
            "columns",
            f"the positions in {listed(c.heading for pair in moving for c in pair)} all move, but "
            "a route has one end at rest. If one is, name the other, as with "
            f"{naming('latitude', north.heading)} and {naming('longitude', east.heading)}.",
            "columns",
        )
    return (moving or pairs)[0]


def check_degrees(table: Table, north: Column, east: Column) -> None:
    """Refuse columns most of whose numbers can be no degrees, even if they are swapped."""
    for column in (north, east):
        numbers = np.abs(contents.numbers_in(column))
        if (numbers > 360).sum() > (numbers > 0).sum() / 2:
            column.fail(
                int(np.argmax(numbers > 360)),
                "is not in degrees, nor are most others.",
                f"If they are metres, give {naming('x', east.heading)} and "
                f"{naming('y', north.heading)}; if not, convert them to decimal degrees.",
                "columns",
                "columns",
            )


def _count_places(pair: Pair) -> int:
    """Count the distinct positions; 0 if they are those of something at rest."""
    degrees = np.column_stack([contents.numbers_in(column) for column in pair])
    points = on_globe(np.unique(degrees[np.isfinite(degrees).all(1) & degrees.any(1)], axis=0))
    if len(points) < 2:
        return 0
    reach = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    return len(points) * bool(np.quantile(reach, 0.9) > _AT_REST)
