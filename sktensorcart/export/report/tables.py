"""The report's heading and warnings, and its tables of sensors and of sources that are gone."""

from collections.abc import Iterable, Sequence

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart._words import counted
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.words import (
    NOTHING,
    band_edges,
    place_heading,
    places_in_words,
    span,
    text,
)

_MOST_ROWS = 200  # of sensors; a route has thousands of places
_MOST_NAMED = 5


def headline(contents: Contents) -> str:
    """Say how many sources there are, and at how many sites."""
    found, n_sites = contents.n_found, len({source.site for source in contents.sources})
    if not found:
        return "No sources found"
    shared = n_sites < found == len(contents.sources)
    return (
        counted(found, "label" if contents.sources[0].label else "source")
        + f" at {counted(n_sites, 'site')}" * shared
    )


def summary(contents: Contents) -> str:
    """Say what was measured: by what, in which band, and when."""
    bins, slots, n_places = contents.bins, contents.slots, len(contents.places) + contents.n_pooled
    parts = [f"A route of {n_places:,} places" if contents.is_route else f"{n_places:,} sensors"]
    if bins.kind == "frequency":
        ends = bins.edges[[0, -1]] if len(bins.starts) > 1 else [bins.edges.mean()]
        parts.append(span(f"{round(end, 4):.10g}" for end in ends) + " MHz")
    parts.append(counted(len(bins.starts), "label" if bins.names else "bin"))
    if slots.kind == "date":
        utc = " UTC" * ("UTC" in slots.title)
        parts.append(span(map(slots.slot_in_words, (0, -1))) + utc)
    if not contents.is_route:
        parts.append(counted(len(slots.starts), "slot"))
    return " · ".join(parts)


def warning_list(warnings: Iterable[object]) -> str:
    """Return the section of warnings, or nothing."""
    items = "".join(f"<li>{text(' '.join(str(each).split()))}</li>" for each in warnings)
    return items and f'<section id="warnings"><h2>Warnings</h2><ul>{items}</ul></section>'


def gone_section(contents: Contents) -> str:
    """Return the baseline's sources that were not heard, or nothing."""
    if not contents.gone:
        return ""
    rows = [
        {"Earlier source": str(source.id), "Label": text(source.label or NOTHING)}
        | {"Band (MHz)": band_edges([source]), "Level (dB)": f"{source.received_db:.1f}"}
        | {place_heading(contents, 2): places_in_words(contents, source.position[None, :2])[0]}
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
    silent = "no readings" if by_misfit else NOTHING
    rows = [
        {
            noun.capitalize(): text(contents.names[n]),
            "Misfit (dB)": silent if np.isnan(misfit[n]) else f"{misfit[n]:.1f}",
            "Offset (dB)": NOTHING if np.isnan(offsets[n]) else f"{round(offsets[n], 1) + 0:+.1f}",
        }
        for n in order[:_MOST_ROWS]
    ]
    marks = ['class="bad"' * int(bad[n]) for n in order[:_MOST_ROWS]]
    return f'<p id="verdict">{verdict}</p>{_table(rows, marks)}'


def _table(rows: Sequence[dict[str, str]], attributes: Sequence[str]) -> str:
    headings = [name for name in rows[0] if any(row[name] != NOTHING for row in rows)]
    head = "".join(f"<th>{name}</th>" for name in headings)
    body = "".join(
        f"<tr {attribute}>{''.join(f'<td>{row[name]}</td>' for name in headings)}</tr>"
        for row, attribute in zip(rows, attributes, strict=True)
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>'
