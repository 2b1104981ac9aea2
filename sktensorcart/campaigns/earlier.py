"""Read an earlier run's folder as a baseline."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart._typing import Array
from sktensorcart.campaigns.baseline import Baseline, rows_of
from sktensorcart.campaigns.sameness import REGION
from sktensorcart.export.baseline import NAME, Fingerprints, read_fingerprints
from sktensorcart.export.sources import Source, audible_gains, resting_floor
from sktensorcart.io import Campaign, ReadError
from sktensorcart.io.files import File
from sktensorcart.io.tables.columns import Table
from sktensorcart.io.tables.loading import load_table
from sktensorcart.io.tables.sheets import read_sheets
from sktensorcart.io.tables.values import read_numbers
from sktensorcart.persistence import load
from sktensorcart.plotting.common import source_ids
from sktensorcart.units import to_db

_NUMBERS = ("source", "error_radius_m", "low_mhz", "high_mhz", "peak_mhz", "received_db")


def check_baseline(folder: str | PathLike[str]) -> Path:
    """Refuse what is not a folder of results."""
    if not isinstance(folder, str | PathLike):
        raise TypeError(
            f"baseline must be the path of a folder; got {type(folder).__name__}. Write the "
            "earlier result with its write method first."
        )
    if not (Path(folder) / "sources.csv").is_file():
        raise ValueError(
            f"There is no sources.csv in {folder}. Give {setting('baseline')} the folder that an "
            "earlier run wrote its results to."
        )
    return Path(folder)


def read_baseline(folder: str | PathLike[str], campaign: Campaign) -> Baseline:
    """Read the results in `folder` in the coordinates, and for the sensors, of `campaign`."""
    folder = check_baseline(folder)
    sources = _read_sources(folder / "sources.csv", campaign)
    if sources and any(each.label for each in sources) != bool(campaign.labels):
        raise ValueError(
            f"Only one of this run and that in {folder} has labels, so their sources cannot be "
            f"compared. Give {setting('baseline')} a run of the same kind."
        )
    if campaign.labels or campaign.route is not None:
        return Baseline(sources, None)
    if len(campaign.frequencies) > 1 and np.isnan(campaign.frequencies).any():
        raise ValueError(
            f"{setting('baseline')} tells sources by their bands, but these bins have no "
            "frequencies. Give both runs the same ascending frequencies, in Hz."
        )
    path = folder / NAME
    earlier = read_fingerprints(path) if path.exists() else _from_model(folder, campaign)
    if earlier is not None:
        levels = np.pad(earlier.levels, ((0, 0), (0, 1)), constant_values=np.nan)
        by_id = dict(zip(earlier.ids, levels[:, rows_of(campaign.names, earlier)], strict=True))
        sources = [replace(each, levels=by_id.get(each.id)) for each in sources]
    return Baseline(sources, earlier)


def _from_model(folder: Path, campaign: Campaign) -> Fingerprints | None:
    """Make do with the model, which names no sensor or bin, if it seems to have the same."""
    if not (folder / "model.npz").exists():
        return None
    model = load(folder / "model.npz")
    if (
        model.noise_floor_.shape != campaign.tensor.shape[:2]
        or model.sensors_.shape != campaign.sensors.shape
        or not np.allclose(model.sensors_, campaign.sensors, atol=1.0)
    ):
        return None
    ids, levels = np.array(source_ids(model), dtype=np.intp), to_db(audible_gains(model)).T
    return Fingerprints(campaign.names, campaign.frequencies, resting_floor(model), ids, levels)


def _read_sources(path: Path, campaign: Campaign) -> list[Source]:
    sheets = read_sheets(File(path, "<baseline>"), None)
    expected = f"the columns {', '.join(_NUMBERS)}"
    try:
        table = load_table(
            sheets, lambda cells: len({*cells} & {*_NUMBERS}), expected, logged=False
        )
    except ReadError as error:
        if error.kind == "empty" and error.line is not None:  # a header: no source was found
            return []
        raise
    axes = ("x", "y") if campaign.projection is None else ("latitude", "longitude")
    numbers, radii, low, high, peak, received, *place = _numbers(table, (*_NUMBERS, *axes), axes)
    positions = np.tile(np.median(campaign.sensors, axis=0), (len(numbers), 1))
    projection = campaign.projection
    positions[:, :2] = np.transpose(place) if projection is None else projection.to_xy(*place)
    labels = next((c.cells() for c in table.columns if c.heading == "label"), [""] * len(numbers))
    return [
        Source(
            id=int(numbers[r]),
            position=positions[r],
            covariance=np.eye(positions.shape[1]) * radii[r] ** 2 / REGION,
            band=(1e6 * low[r], 1e6 * high[r], 1e6 * peak[r]),
            spectrum=np.ones(1),
            power_db=np.nan,
            loudest_sensor="",
            received_db=received[r],
            duty_cycle=np.nan,
            label=labels[r].removeprefix("'") or None,
        )
        for r in range(len(numbers))
    ]


def _numbers(table: Table, names: tuple[str, ...], axes: tuple[str, ...]) -> list[Array]:
    columns = {column.heading: column for column in table.columns}
    if absent := [name for name in names if name not in columns]:
        table.fail(
            "columns",
            f"it lacks {', '.join(absent)}. A baseline is the sources.csv of a run whose places "
            "are given as today's are.",
        )
    found = {name: read_numbers(columns[name], {"mhz": 1.0, "m": 1.0, "db": 1.0}) for name in names}
    for name in ("source", *axes):
        columns[name].refuse(~np.isfinite(found[name]), "is not a number.", "Remove the row.")
    return list(found.values())
