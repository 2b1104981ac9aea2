"""Put a report's contents, its script and Plotly into one file."""

import gzip
import json
from base64 import b64encode
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart._extras import require
from sktensorcart.export.report import occupancy, site_table, tables
from sktensorcart.export.report.captions import captions
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.drawing import describe
from sktensorcart.export.report.misfit import badly_explained
from sktensorcart.export.report.sites import site_noun, sites_of
from sktensorcart.export.report.tiles import SERVER
from sktensorcart.export.sources import held_out_in_words

_CREDIT = 'Street map © <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a>.'
_NO_STREETS = "There is no street map: it needs latitudes and longitudes, away from the poles."
# These make one module, in which each may use what those before it define.
_SCRIPTS = "data choice gestures charts names power route map signals picking panel table sliders"


def write_page(
    contents: Contents, path: Path, street_map: bool, warnings: Iterable[object]
) -> None:
    """Write the report to `path`."""
    plotly = files(require("plotly", "plot")) / "package_data" / "plotly.min.js"
    offsets = contents.offsets()
    bad = badly_explained(contents.misfit, offsets)
    sites, noun = sites_of(contents), site_noun(contents)
    data = describe(contents, sites, bad, street_map)
    data["occupancy"] = occupancy.shares(contents)
    packed = gzip.compress(json.dumps(data, separators=(",", ":")).encode(), 4, mtime=0)
    # Of several fits, the model is only the first.
    held_out = held_out_in_words(contents.model) if contents.maps is None else ""
    notes = [held_out, _CREDIT if data["tiles"] else ""]
    if contents.places.shape[1] == 3:
        notes.append(f"Power is at a height of {np.median(contents.places[:, 2]):.4g} m.")
    if street_map and not data["tiles"]:
        warnings = [*warnings, _NO_STREETS]
    page = Template(_part("page.html")).substitute(
        captions(contents),
        image_hosts=SERVER if data["tiles"] else "",
        style=_part("page.css"),
        headline=tables.headline(contents),
        summary=tables.summary(contents),
        warnings=tables.warning_list(warnings),
        noun=noun,
        Noun=noun.capitalize(),
        options=site_table.options(contents, sites),
        map_notes=" ".join(notes),
        sources=site_table.table(contents, sites),
        gone=tables.gone_section(contents),
        occupancy=occupancy.section(contents),
        sensors=tables.sensor_table(contents, offsets, bad),
        data=b64encode(packed).decode(),
        plotly=plotly.read_text("utf-8"),
        script="\n".join([*(_part(f"scripts/{n}.js") for n in _SCRIPTS.split()), _part("page.js")]),
    )
    with errors_named(path):
        path.write_bytes(page.encode())


def _part(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")
