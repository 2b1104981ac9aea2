"""The report's table and list of labels or sites, each site with its sources under it."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from sktensorcart._words import counted
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.sites import ReportSite, site_noun
from sktensorcart.export.report.words import (
    NOTHING,
    band_edges,
    peak_in_words,
    place_heading,
    places_in_words,
    text,
)
from sktensorcart.export.sources import Source, bearing_in_words, status_in_words

_LEVEL = "Level (dB)"
_URGENCY = {"new": 0, "moved": 1}  # of a status; the rest come after


class TableCell(NamedTuple):
    """What a cell shows, and what it is sorted by if not by that."""

    html: str
    key: float = np.nan
    role: str = ""  # names a cell that the script rewrites for a source that moves


def options(contents: Contents, sites: list[ReportSite]) -> str:
    """Return the entries of the list from which a site or a source is chosen."""
    entries, shared = [], site_noun(contents) == "site"
    for s, site in enumerate(sites):
        if not shared:
            entries.append((str(site.members[0]), text(site.name)))
            continue
        # A site and its only source are one choice. Arrow keys could not pass two entries for it.
        start = f"{text(site.name)}: "
        if len(site.members) > 1:
            entries.append((f"site {s}", start + site.holds))
            start = "&emsp;"
        for r in site.members:
            words = f"Source {contents.sources[r].id}", peak_in_words(contents.sources[r])
            entries.append((str(r), start + ", ".join(filter(None, words))))
    return "".join(f'<option value="{value}">{name}</option>' for value, name in entries)


def table(contents: Contents, sites: list[ReportSite]) -> str:
    """Return a body for each site: what is new first, and then the strongest."""
    if not sites:
        return "<p>The fit found nothing above the noise.</p>"
    sources, noun = contents.sources, site_noun(contents)
    bodies = {s: _rows(contents, sites[s], s, noun) for s in _in_order(sources, sites)}
    rows = [row for body in bodies.values() for row in body.values()]
    headings = [name for name in rows[0] if any(row[name].html != NOTHING for row in rows)]
    first = "Status" if "Status" in headings else _LEVEL
    order = {first: f' aria-sort="{"descending" if first == _LEVEL else "ascending"}"'}
    html = "".join(f"<th{order.get(name, '')}><button>{name}</button></th>" for name in headings)
    html = f"<thead><tr>{html}</tr></thead>"
    for s, body in bodies.items():
        html += f'<tbody data-site="{s}" style="--colour:{sites[s].colour}">'
        for attribute, row in body.items():
            html += f"<tr{attribute}>{''.join(_cell(row[name]) for name in headings)}</tr>"
        html += "</tbody>"
    html = f'<div class="scroll"><table>{html}</table></div>'
    if (left := contents.n_found - len(sources)) > 0:
        html += f"<p>{counted(left, 'more source')} did not fit on this page.</p>"
    return html


def _in_order(sources: list[Source], sites: list[ReportSite]) -> list[int]:
    def key(s: int) -> tuple[int, float]:
        own = [sources[r] for r in sites[s].members]
        return _urgency(own), -max(source.received_db for source in own)

    return sorted(range(len(sites)), key=key)


def _urgency(sources: list[Source]) -> int:
    return min(_URGENCY.get(source.status or "", len(_URGENCY)) for source in sources)


def _rows(
    contents: Contents, site: ReportSite, s: int, noun: str
) -> dict[str, dict[str, TableCell]]:
    """Return the row of the `s`th site by name, and any of its sources', by their attributes."""
    ids = [contents.sources[r].id for r in site.members]

    def row(name: str, key: int, members: list[int], counts: str) -> dict[str, TableCell]:
        button = TableCell(f'<button title="{text(name)}">{text(name)}</button>', key)
        where, what = _where(contents, members), _what(contents, members)
        number = TableCell(str(ids[0]) if noun == "label" else NOTHING)
        head = {noun.capitalize(): button} | where | {"Sources": TableCell(counts)}
        return head | what | {"Source number": number}

    if noun != "site":
        return {"": row(site.name, s, site.members, NOTHING)}
    hops = contents.sources[site.members[0]].site in contents.hoppers
    return {"": row(site.name, s, site.members, f"{len(ids)}" + " in turn" * hops)} | {
        f' data-source="{r}"': row(f"Source {number}", number, [r], "")
        for r, number in zip(site.members, ids, strict=True)
    }


def _where(contents: Contents, members: list[int]) -> dict[str, TableCell]:
    """Give the place of the source that was heard last, as those of a stream may differ."""
    source = contents.sources[max(members, key=lambda r: contents.on[r].max(initial=-1))]
    [place], error = places_in_words(contents, source.position[None]), source.error_radius
    return {
        place_heading(contents, len(source.position)): TableCell(
            place, source.position[int(contents.projection is not None)], "where"
        ),
        "Error (m)": TableCell(f"{error:,.{int(error < 10)}f}", error, "error"),
    }


def _what(contents: Contents, members: list[int]) -> dict[str, TableCell]:
    sources = [contents.sources[r] for r in members]
    loudest = max(sources, key=lambda source: source.received_db)
    slots = np.unique(np.concatenate([contents.on[r] for r in members]))
    ends = [TableCell(contents.slots.slot_in_words(t), t) for t in (*slots[:1], *slots[-1:])]
    first, last = ends or [TableCell(NOTHING)] * 2
    # A site is on while any of its sources is.
    busiest = max(members, key=lambda r: len(contents.on[r]))
    gain = max(len(slots), 1) / max(len(contents.on[busiest]), 1)
    duty = min(contents.sources[busiest].duty_cycle * gain, 1.0)
    outside = NOTHING if np.isnan(loudest.bearing) else bearing_in_words(loudest.bearing)
    return {
        "Status": TableCell(_status(sources) or NOTHING, _urgency(sources)),
        "Band (MHz)": TableCell(band_edges(sources), min(source.band[0] for source in sources)),
        _LEVEL: TableCell(f"{loudest.received_db:.1f}", loudest.received_db),
        "Loudest at": TableCell(text(loudest.loudest_sensor)),
        "First heard": first,
        "Last heard": last,
        "On": TableCell(NOTHING if contents.is_route else f"{duty:.0%}", duty),
        "Probably outside": TableCell(outside, loudest.bearing),
    }


def _status(sources: list[Source]) -> str:
    if len(sources) == 1:
        return status_in_words(sources[0].status, sources[0].earlier)
    counts = Counter(each.status for each in sorted(sources, key=lambda each: _urgency([each])))
    return ", ".join(f"{count} {status}" for status, count in counts.items() if status)


def _cell(cell: TableCell) -> str:
    key = f' data-key="{cell.key:.10g}"' if np.isfinite(cell.key) else ""
    role = f' class="{cell.role}"' if cell.role else ""
    return f"<td{role}{key}>{cell.html}</td>"
