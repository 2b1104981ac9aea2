"""Write report.html for any kind of run."""

from argparse import Namespace
from pathlib import Path

from sktensorcart._typing import Array
from sktensorcart.export.report import contents
from sktensorcart.export.report.page import write_page
from sktensorcart.export.result import Result
from sktensorcart.io import Campaign
from sktensorcart.io.routes.route import Route

REPORT = "report.html"


def write_report(
    stage: Path,
    options: Namespace,
    result: Result,
    measured: Campaign | Route,
    parts: list[Campaign] | None = None,
    peaks: Array | None = None,
) -> None:
    """`parts` are what separate fits were given; `peaks` stand in for a watcher's readings."""
    if isinstance(measured, Route):
        shown = contents.of_route(result, measured, parts or [])
    elif parts:
        shown = contents.of_labels(result, measured, parts)
    else:
        shown = contents.of_network(result, measured, peaks)
    write_page(shown, stage / REPORT, options.street_map, options.warnings)
