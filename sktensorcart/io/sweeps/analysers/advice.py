"""Say what a file lacks that is neither a sweep log nor an export that can be read."""

import re

from sktensorcart.io.errors import Place
from sktensorcart.io.messages import listed
from sktensorcart.io.sweeps.analysers.cells import number, split
from sktensorcart.io.sweeps.analysers.columns import FREQUENCY, TIME
from sktensorcart.io.sweeps.damage import MESSAGE

_OF_ANALYSER = re.compile(r"freq|[kmg]?hz\b|dbm|db[u?]v|\b[rv]bw\b|\btrace|\bspan\b", re.IGNORECASE)
_OF_LOG = re.compile(r"\bsamples\b|hz.?(low|step)", re.IGNORECASE)
_SAVE = "Export the trace as CSV or ASCII text, with a row for each frequency and its level."


def refuse_if_export(opening: str, source: Place) -> None:
    """Raise with advice for the file that starts so, if it is plainly no sweep program's log."""
    if source.is_piece or _OF_LOG.search(opening) or MESSAGE.search(opening):
        return
    if not _OF_ANALYSER.search(opening):
        return
    if opening.lstrip().startswith(("<", "{")):
        raise source.error("format", "this is XML or JSON, not a sweep log or a table.", _SAVE)
    rows = [cells for line in opening.split("\n")[:-1] if (cells := split(line[:1000]))]
    headings = rows[0] if rows else []
    if any(map(TIME.search, headings)) and any(map(FREQUENCY.search, headings)):
        raise source.error(
            "format",
            f"with the headings {listed(headings)}, this is a table of readings, not a sweep log.",
            "Give it as the readings of a sensors table, or as a route if it has positions.",
        )
    if sum(all(number(cell) is not None for cell in cells) for cells in rows) > 1:
        raise source.error(
            "format",
            "this looks like an analyser's export, not a sweep log, but no column of frequencies "
            "stands beside levels, and no line states the band.",
            "Put headings such as 'Frequency (MHz),Level (dBm)' above the numbers, or a line such "
            "as 'Start,470 MHz,Stop,480 MHz' if they are levels alone.",
        )
    cause = "this looks like an analyser's file, not a sweep log, but no trace was found in it."
    raise source.error("empty", cause, _SAVE)
