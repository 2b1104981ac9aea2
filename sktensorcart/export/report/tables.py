"""The report's words and tables, as HTML."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart._words import counted, printable
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.drawing import COLOURS, source_name
from sktensorcart.export.sources import Source, bearing_in_words, status_in_words

_MOST_ROWS = 200  # of sensors; a route has thousands of places
_MOST_NAMED = 5
_NOTHING = "–"


def text(words: object) -> str:
    """Return HTML that shows `words` as they are."""
    return escape(printable(words))


def headline(contents: Contents) -> str:
    """Say how many sources there are, and at how many sites."""
    found, n_sites = contents.n_found, len({source.site for source in contents.sources})
    if not found:
        return "No sources found"
    shared = n_sites < found == len(contents.sources)
    return counted(found, "source") + f" at {counted(n_sites, 'site')}" * shared


def summary(contents: Contents) -> str:
    """Say what was measured: by what, in which band, and when."""
    bins, slots, n_places = contents.bins, contents.slots, len(contents.places) + contents.n_pooled
    parts = [f"A route of {n_places:,} places" if contents.is_route else f"{n_places:,} sensors"]
    if bins.kind == "frequency":
        ends = bins.edges[[0, -1]] if len(bins.starts) > 1 else [bins.edges.mean()]
        parts.append(_span(f"{round(end, 4):.10g}" for end in ends) + " MHz")
    parts.append(counted(len(bins.starts), "label" if bins.names else "bin"))
    if slots.kind == "date":
        utc = " UTC" * ("UTC" in slots.title)
        parts.append(_span(map(slots.slot_in_words, (0, -1))) + utc)
    if not contents.is_route:
        parts.append(counted(len(slots.starts), "slot"))
    return " · ".join(parts)


def warning_list(warnings: Iterable[object]) -> str:
    """Return the section of warnings, or nothing."""
    items = "".join(f"<li>{text(' '.join(str(each).split()))}</li>" for each in warnings)
    return items and f'<section id="warnings"><h2>Warnings</h2><ul>{items}</ul></section>'


def source_options(contents: Contents) -> str:
    """Return the entries of the list from which a source is chosen."""
    names = (text(source_name(source)) for source in contents.sources)
    return "".join(f'<option value="{r}">{name}</option>' for r, name in enumerate(names))


def source_table(contents: Contents) -> str:
    """Return a row for each source. A column that says nothing is left out."""
    if not contents.sources:
        return "<p>The fit found nothing above the noise.</p>"
    rows = [_source_row(contents, r) for r in range(len(contents.sources))]
    table = _table(rows, [f'data-source="{r}"' for r in range(len(rows))])
    if (left := contents.n_found - len(rows)) > 0:
        table += f"<p>{counted(left, 'more source')} did not fit on this page.</p>"
    return table


def gone_section(contents: Contents) -> str:
    """Return the baseline's sources that were not heard, or nothing."""
    if not contents.gone:
        return ""
    rows = [
        {"Earlier source": str(source.id), "Label": text(source.label or _NOTHING)}
        | {"Band (MHz)": _band(source), "Level (dB)": f"{source.received_db:.1f}"}
        | _place(contents, source.position[:2])
        for source in contents.gone[:_MOST_ROWS]
    ]
    words = f"{counted(len(contents.gone), 'source')} of the baseline went unheard."
    table = _table(rows, [""] * len(rows))
    return f'<section id="gone"><h2>Gone</h2><p>{words}</p>{table}</section>'


def sensor_table(contents: Contents, offsets: Array, bad: Mask) -> str:
    """Return a verdict, and a row for each sensor, the worst first."""
    misfit, noun = contents.misfit, "place" if contents.is_route else "sensor"
    by_misfit = np.isfinite(misfit).any()
    if not by_misfit and np.isnan(offsets).all():
        return f"<p>There are too few {noun}s with readings to tell.</p>"
    order = np.lexsort((-np.nan_to_num(misfit if by_misfit else np.abs(offsets)), ~bad))
    verdict = f"No {noun} stands out from the others."
    if bad.any():
        named = ", ".join(text(contents.names[n]) for n in order[: min(bad.sum(), _MOST_NAMED)])
        more = f" and {bad.sum() - _MOST_NAMED:,} more" * int(bad.sum() > _MOST_NAMED)
        verdict = f"<strong>Explained badly: {named}{more}.</strong>"
    silent = "no readings" if by_misfit else _NOTHING
    rows = [
        {
            noun.capitalize(): text(contents.names[n]),
            "Misfit (dB)": silent if np.isnan(misfit[n]) else f"{misfit[n]:.1f}",
            "Offset (dB)": _NOTHING if np.isnan(offsets[n]) else f"{offsets[n]:+.1f}",
        }
        for n in order[:_MOST_ROWS]
    ]
    marks = ['class="bad"' * int(bad[n]) for n in order[:_MOST_ROWS]]
    return f'<p id="verdict">{verdict}</p>{_table(rows, marks)}'


def _source_row(contents: Contents, r: int) -> dict[str, str]:
    source, sources = contents.sources[r], contents.sources
    colour, slots = COLOURS[r % len(COLOURS)], contents.on[r]
    heard = [contents.slots.slot_in_words(t) for t in (*slots[:1], *slots[-1:])] or [_NOTHING] * 2
    shared = len({each.site for each in sources}) < len(sources)
    return {
        "Source": f'<button style="--colour:{colour}">{source.id}</button>',
        "Label": text(source.label or _NOTHING),
        "Status": status_in_words(source.status, source.earlier) or _NOTHING,
        "Site": str(source.site) if shared else _NOTHING,
        "Band (MHz)": _band(source),
        "Level (dB)": f"{source.received_db:.1f}",
        "Loudest at": text(source.loudest_sensor),
        "First heard": heard[0],
        "Last heard": heard[-1],
        "On": _NOTHING if contents.is_route else f"{source.duty_cycle:.0%}",
        **_place(contents, source.position),
        "Error (m)": f"{source.error_radius:,.{int(source.error_radius < 10)}f}",
        "Probably outside": _NOTHING
        if np.isnan(source.bearing)
        else bearing_in_words(source.bearing),
    }


def _band(source: Source) -> str:
    edges = source.band[:2]
    return _NOTHING if np.isnan(edges[0]) else _span(f"{edge / 1e6:.3f}" for edge in edges)


def _place(contents: Contents, position: Array) -> dict[str, str]:
    if contents.projection is None:
        heading = ", ".join("xyz"[: len(position)]) + " (m)"
        return {heading: ", ".join(f"{metres:.1f}" for metres in position)}
    place = "{:.5f}, {:.5f}".format(*contents.projection.to_latlon(position))
    return {"Latitude, longitude": place + "".join(f", {z:.0f} m" for z in position[2:])}


def _table(rows: Sequence[dict[str, str]], attributes: Sequence[str]) -> str:
    headings = [name for name in rows[0] if any(row[name] != _NOTHING for row in rows)]
    head = "".join(f"<th>{name}</th>" for name in headings)
    body = "".join(
        f"<tr {attribute}>{''.join(f'<td>{row[name]}</td>' for name in headings)}</tr>"
        for row, attribute in zip(rows, attributes, strict=True)
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _span(ends: Iterable[str]) -> str:
    return " to ".join(dict.fromkeys(ends))
