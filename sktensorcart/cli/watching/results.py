"""Write a watcher's files, each replaced whole."""

import gc
import shutil
from argparse import Namespace
from collections import defaultdict
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart._typing import Array
from sktensorcart.campaigns.baseline import Baseline
from sktensorcart.campaigns.fitting import stream_result
from sktensorcart.campaigns.tracking import LabelTracker, tracked_findings
from sktensorcart.cli.watching.state import State, Store
from sktensorcart.export import files, tables
from sktensorcart.export.activity import Spell, activity_columns, activity_rows
from sktensorcart.export.baseline import write_fingerprints
from sktensorcart.export.folder import staged
from sktensorcart.export.occupancy import OCCUPANCY_COLUMNS, Occupancy
from sktensorcart.export.result import Findings, Stream, Track
from sktensorcart.export.sources import Source, resting_floor, with_lasting_sites
from sktensorcart.io import Campaign

_SHOWN_HOURS, _SHOWN_CELLS = 168, 25_000  # They are saved with the state, about once a second.


def write_tables(
    store: Store, state: State, model: Any, recent: Campaign, baseline: Baseline | None
) -> None:
    """Publish what `store` has just saved; `recent` has the times of the recent slots."""
    sources, gone = compared(state, recent, baseline)
    with staged(store.out, held=store.held) as stage:
        tables.write_sources(stage, sources, recent, gone)
        for kept, name in (store.tracks, "tracks.csv"), (store.model_path(state), "model.npz"):
            with errors_named(stage / name):
                shutil.copyfile(kept, stage / name)
        path = _continued(stage / "activity.csv", activity_columns(recent), store.activity)
        append_spells(path, state.timeline.rest(), state, recent)
        if state.occupancy.hours:
            path = _continued(stage / "occupancy.csv", OCCUPANCY_COLUMNS, store.occupancy)
            _append_hours(path, state.occupancy, recent, slice(-1, None))
        if not recent.labels:
            write_fingerprints(stage, sources, resting_floor(model), recent, None)
        files.write_regions(stage, sources, recent)
        if recent.projection is not None:
            tables.write_geojson(stage / "tracks.geojson", _track_features(state, recent))


def draw_pictures(
    options: Namespace,
    store: Store,
    state: State,
    model: Any,
    recent: Campaign,
    peaks: Array,
    tracker: LabelTracker,
    baseline: Baseline | None,
) -> None:
    """Draw and report the recent slots, with their `peaks`, and the labels of a `tracker`."""
    tracks, (sources, gone) = _recent_tracks(state), compared(state, recent, baseline)
    if levels := tracker.last_levels():
        sources = labelled_sources(sources, levels)
        shown = [tracks.get(source.id, {}) for source in sources]
        found = tracked_findings(tracker, recent, sources, shown, levels)
    else:
        sources = [source for source in sources if source.id in tracks]
        windows = np.array([moment.window for moment in state.recent], dtype=np.intp)
        cuts = np.flatnonzero([moment.cut for moment in state.recent])
        stream = Stream([tracks[source.id] for source in sources], windows, cuts)
        read = np.array([moment.read for moment in state.recent])
        found = Findings(
            stream_result(model, sources, stream, read, len(recent.frequencies)), recent
        )
    found = replace(found, occupancy=state.occupancy if state.occupancy.hours else None, gone=gone)
    with staged(store.out, held=store.held) as stage:
        files.write_pictures(stage, found, options.names)
        files.write_findings_report(stage, found, options.street_map, options.warnings, peaks)
        written = [path.name for path in stage.iterdir()]
    files.remove_stale_maps(store.out, written)
    gc.collect()  # Figures are large and full of cycles.


def last_heard(state: State) -> list[Source]:
    """Return every source as it was last heard."""
    known = sorted(state.sightings, key=lambda each: each.last.id)
    return with_lasting_sites([replace(k.last, duty_cycle=k.n_heard / state.n_read) for k in known])


def compared(
    state: State, clock: Campaign, baseline: Baseline | None
) -> tuple[list[Source], list[Source] | None]:
    """Return all sources with their status, and those of a `baseline` that have not been heard."""
    sources = last_heard(state)
    return (sources, None) if baseline is None else baseline.compare(sources, clock.frequencies)


def labelled_sources(sources: list[Source], labels: Container[str]) -> list[Source]:
    """Return the source of each of these labels, as last heard."""
    return list({each.label: each for each in sources if each.label in labels}.values())


def append_spells(path: Path, spells: list[Spell], state: State, clock: Campaign) -> None:
    """Add the rows of `spells` to a table, with times written as those of `clock` are."""
    rows = activity_rows(spells, (each.last for each in state.sightings), clock)
    tables.append_csv(path, activity_columns(clock), rows)


def close_hour(path: Path, occupancy: Occupancy, clock: Campaign) -> None:
    """Add the hour before the newest to a table, and keep only as many as the report shows."""
    _append_hours(path, occupancy, clock, slice(-2, -1))
    kept = int(np.clip(_SHOWN_CELLS // len(clock.frequencies), 2, _SHOWN_HOURS))
    del occupancy.hours[:-kept], occupancy.counts[:-kept]


def _append_hours(path: Path, occupancy: Occupancy, clock: Campaign, hours: slice) -> None:
    tables.append_csv(path, OCCUPANCY_COLUMNS, occupancy.rows(clock.frequencies, clock.utc, hours))


def _continued(path: Path, columns: list[str], finished: Path) -> Path:
    """Begin a table with the rows that no later slot can change."""
    tables.write_csv(path, columns, [])
    with errors_named(path), finished.open("rb") as over, path.open("ab") as file:
        shutil.copyfileobj(over, file)
    return path


def _recent_tracks(state: State) -> dict[int, Track]:
    """Return each source's track by id. Only the positions are those of their slots."""
    last = {each.last.id: each.last for each in state.sightings}
    tracks: dict[int, Track] = defaultdict(dict)
    for slot, moment in enumerate(state.recent):
        for number, position in zip(moment.ids, moment.positions, strict=True):
            tracks[number][slot] = replace(last[number], position=np.array(position))
    return dict(sorted(tracks.items()))


def _track_features(state: State, recent: Campaign) -> list[tables.Row]:
    stamps = tables.time_stamps(recent)
    return [
        tables.track_feature(
            [tables.track_row(stamps[slot], slot, at, recent) for slot, at in track.items()]
        )
        for track in _recent_tracks(state).values()
    ]
