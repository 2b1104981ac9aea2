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
from sktensorcart.export.report import occupancy, tables
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.drawing import describe
from sktensorcart.export.report.misfit import badly_explained
from sktensorcart.export.report.tiles import SERVER
from sktensorcart.export.sources import held_out_in_words

_CREDIT = 'Street map © <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a>.'
_NO_STREETS = "There is no street map: it needs latitudes and longitudes, away from the poles."


def write_page(
    contents: Contents, path: Path, street_map: bool, warnings: Iterable[object]
) -> None:
    """Write the report to `path`."""
    plotly = files(require("plotly", "plot")) / "package_data" / "plotly.min.js"
    offsets = contents.offsets()
    bad = badly_explained(contents.misfit, offsets)
    data = describe(contents, bad, street_map)
    data["occupancy"] = occupancy.shares(contents)
    packed = gzip.compress(json.dumps(data, separators=(",", ":")).encode(), 4, mtime=0)
    notes = [contents.map_note, held_out_in_words(contents.model), _CREDIT if data["tiles"] else ""]
    if contents.places.shape[1] == 3:
        notes.append(f"Power is at a height of {np.median(contents.places[:, 2]):.4g} m.")
    if street_map and not data["tiles"]:
        warnings = [*warnings, _NO_STREETS]
    page = Template(_part("page.html")).substitute(
        image_hosts=SERVER if data["tiles"] else "",
        style=_part("page.css"),
        headline=tables.headline(contents),
        summary=tables.summary(contents),
        warnings=tables.warning_list(warnings),
        options=tables.source_options(contents),
        map_notes=" ".join(notes),
        sources=tables.source_table(contents),
        gone=tables.gone_section(contents),
        occupancy=occupancy.section(contents),
        sensors=tables.sensor_table(contents, offsets, bad),
        data=b64encode(packed).decode(),
        plotly=plotly.read_text("utf-8"),
        script=_part("page.js"),
    )
    with errors_named(path):
        path.write_bytes(page.encode())


def _part(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")
