"""The report's section on how busy the band is."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.export.occupancy import NO_HOUR, Occupancy
from sktensorcart.export.report.axes import ReportAxis
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.lists import listed, listed_axis


def section(contents: Contents) -> str:
    """Return the words and the chart's place, or nothing."""
    if contents.occupancy is None:
        return ""
    hours, counts = _in_order(contents.occupancy)
    above, read = counts[:, :2].sum(axis=2).T
    words = f"Of all readings, {above.sum() / read.sum():.1%} are {contents.occupancy.in_words()}."
    if len(hours) > 1 and above.any():
        busiest = np.argmax(above / read)
        start = ReportAxis.of_hours(hours, "").time_in_words(36e5 * hours[busiest])[:-3]
        words += f" The busiest hour is from {start}, with {(above / read)[busiest]:.1%}."
    return (
        f"<section><h2>How busy the band is</h2><p>{words} The chart has that share for each bin "
        'and hour; grey is no reading.</p><div id="occupancy" class="chart short"></div></section>'
    )


def shares(contents: Contents) -> dict[str, Any] | None:
    """Return what the script draws. A cell of several bins or hours shows the busiest."""
    if contents.occupancy is None:
        return None
    hours, counts = _in_order(contents.occupancy)
    if NO_HOUR in hours:
        axis = ReportAxis.of_slots(np.full(len(hours), np.datetime64("NaT", "us")), False)
    else:
        axis = ReportAxis.of_hours(hours, contents.slots.title)
    with np.errstate(invalid="ignore"):
        percent = 100 * counts[:, 0] / counts[:, 1]
    pooled = axis.pool(contents.bins.pool(percent.T).T)
    return {"hours": listed_axis(axis), "percent": listed(pooled, 1)}


def _in_order(occupancy: Occupancy) -> tuple[list[int], Array]:
    return sorted(occupancy.hours), np.array(occupancy.counts)[np.argsort(occupancy.hours)]
