"""What a reader chooses in a report: labels, or sites with their sources."""

import re
from dataclasses import dataclass

import numpy as np

from sktensorcart._words import counted, printable
from sktensorcart.export.layers import layers_of
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.words import peak_in_words

# No eye tells more apart, so further sites repeat them and rely on their names.
COLOURS = [
    *("#f0592b", "#2f8fe8", "#e64fb0", "#e8a200", "#12b5a5", "#9b6bf2", "#7cb518", "#b9773f"),
    *("#c1121f", "#1d4ed8", "#8a1c7c", "#0b7a4b", "#ff9e9e", "#7fd4ff", "#d9d326", "#5f6b7a"),
    *("#ffb870", "#0e7490", "#d8a7ff", "#6b6b00", "#7be0a0", "#7a3b12", "#4c2a9e", "#b0436a"),
]


@dataclass(frozen=True)
class ReportSite:
    """A label or a site. Where no sources share a site, each goes by its own number."""

    name: str
    tag: str  # beside it on the map
    colour: str
    members: list[int]  # indices into the contents' sources, by frequency
    holds: str  # such as "3 sources", or a hopper's "12 sources in turn"


def site_noun(contents: Contents) -> str:
    """Say what is chosen: a "label", a "site" or a "source"."""
    sources = contents.sources
    if len({source.site for source in sources}) < len(sources):
        return "site"
    return "label" if any(source.label for source in sources) else "source"


def sites_of(contents: Contents) -> list[ReportSite]:
    """Return the labels or sites, by their names or numbers."""
    sources, noun, sites = contents.sources, site_noun(contents), list[ReportSite]()
    for layer in sorted(layers_of(sources), key=lambda each: _natural(each.name)):
        members = sorted(layer.members, key=lambda r: np.nan_to_num(sources[r].band[2]))
        name = tag = printable(layer.name)
        if noun == "source":
            source = sources[members[0]]
            by_frequency = contents.maps is not None and peak_in_words(source)
            name, tag = f"Source {source.id}", by_frequency or str(source.id)
        holds = counted(len(members), "source") + " in turn" * (layer.site in contents.hoppers)
        sites.append(ReportSite(name, tag, COLOURS[len(sites) % len(COLOURS)], members, holds))
    return sites


def _natural(name: str) -> str:
    """Return a key that puts "tag 9" before "Tag 10", and addresses in hexadecimal order."""
    if re.fullmatch(r"[\da-f]{2}([:-][\da-f]{2})+", name.casefold()):
        return name.casefold()
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())
