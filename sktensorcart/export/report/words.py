"""Users' names, bands and places as the report spells them."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from sktensorcart._typing import Array
from sktensorcart._words import printable
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.sources import Source

NOTHING = "–"


def text(words: object) -> str:
    """Return HTML that shows `words` as they are."""
    return escape(printable(words))


def span(ends: Iterable[str]) -> str:
    """Return "a to b", or just "a" if they are the same."""
    return " to ".join(dict.fromkeys(ends))


def band_edges(sources: Sequence[Source]) -> str:
    """Return the lowest and the highest edge of some sources' bands, in MHz."""
    edges = [edge for source in sources for edge in source.band[:2] if np.isfinite(edge)]
    return span(f"{end(edges) / 1e6:.3f}" for end in (min, max)) if edges else NOTHING


def peak_in_words(source: Source) -> str:
    """Return, for example, "101.2 MHz"; nothing if the frequency is not known."""
    return "" if np.isnan(source.band[2]) else f"{round(source.band[2] / 1e6, 4):.10g} MHz"


def place_heading(contents: Contents, n_dimensions: int) -> str:
    """Name the coordinates of `places_in_words`."""
    if contents.projection is None:
        return ", ".join("xyz"[:n_dimensions]) + " (m)"
    return "Latitude, longitude"


def places_in_words(contents: Contents, positions: Array) -> list[str]:
    """Return the coordinates of positions, ``(M, d)``, as the sensors table has them."""
    if contents.projection is None:
        return [", ".join(f"{metres:.1f}" for metres in place) for place in positions.tolist()]
    places = zip(*contents.projection.to_latlon(positions[:, :2]), positions[:, 2:], strict=True)
    return [
        f"{north:.5f}, {east:.5f}" + "".join(f", {z:.0f} m" for z in height)
        for north, east, height in places
    ]
