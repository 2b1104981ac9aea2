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

from sktensorcart._typing import Array
from sktensorcart.campaigns.fitting import stream_result
from sktensorcart.campaigns.tracking import tracked_findings
from sktensorcart.cli.watching.state import State, Store
from sktensorcart.export import files, tables
from sktensorcart.export.activity import Spell, activity_columns, activity_rows
from sktensorcart.export.folder import staged
from sktensorcart.export.result import Findings, Stream, Track
from sktensorcart.export.sources import Source, with_lasting_sites
from sktensorcart.io import Campaign


def write_tables(store: Store, state: State, recent: Campaign) -> None:
    """Publish what `store` has just saved; `recent` has the times of the recent slots."""
    rows = [tables.source_row(source, recent) for source in _sources(state)]
    with staged(store.out) as stage:
        tables.write_sources(stage, rows, recent)
        shutil.copyfile(store.tracks, stage / "tracks.csv")
        shutil.copyfile(store.model_path(state), stage / "model.npz")
        _write_activity(stage / "activity.csv", store, state, recent)
        files.write_regions(stage, _sources(state), recent)
        if recent.projection is not None:
            tables.write_geojson(stage / "tracks.geojson", _track_features(state, recent))


def draw_pictures(
    options: Namespace,
    state: State,
    model: Any,
    recent: Campaign,
    peaks: Array,
    levels: dict[str, Array],
) -> None:
    """Draw and report the recent slots, with their `peaks`, and any labels' last `levels`."""
    tracks = _recent_tracks(state)
    if levels:
        sources = labelled_sources(state, levels)
        shown = [tracks.get(source.id, {}) for source in sources]
        found = tracked_findings(model, recent, sources, shown, levels)
    else:
        sources = [source for source in _sources(state) if source.id in tracks]
        windows = np.array([moment.window for moment in state.recent], dtype=np.intp)
        cuts = np.flatnonzero([moment.cut for moment in state.recent])
        stream = Stream([tracks[source.id] for source in sources], windows, cuts)
        read = np.array([moment.read for moment in state.recent])
        found = Findings(
            stream_result(model, sources, stream, read, len(recent.frequencies)), recent
        )
    with staged(options.out) as stage:
        files.write_pictures(stage, found, options.names)
        files.write_findings_report(stage, found, options.street_map, options.warnings, peaks)
    gc.collect()  # Figures are large and full of cycles.


def labelled_sources(state: State, labels: Container[str]) -> list[Source]:
    """Return the source of each of these labels, as last heard."""
    return list({each.label: each for each in _sources(state) if each.label in labels}.values())


def append_spells(path: Path, spells: list[Spell], state: State, clock: Campaign) -> None:
    """Add the rows of `spells` to a table, with times written as those of `clock` are."""
    rows = activity_rows(spells, (each.last for each in state.sightings), clock)
    tables.append_csv(path, activity_columns(clock), rows)


def _write_activity(path: Path, store: Store, state: State, recent: Campaign) -> None:
    tables.write_csv(path, activity_columns(recent), [])
    with store.activity.open("rb") as over, path.open("ab") as file:
        shutil.copyfileobj(over, file)
    append_spells(path, state.timeline.rest(), state, recent)


def _sources(state: State) -> list[Source]:
    known = sorted(state.sightings, key=lambda each: each.last.id)
    return with_lasting_sites([replace(k.last, duty_cycle=k.n_heard / state.n_read) for k in known])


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
