"""The tracks of sources and the route of a receiver, thinned to what a page can hold."""

from typing import Any

import numpy as np

from sktensorcart._typing import Indices
from sktensorcart.export.report.contents import Contents, Drive
from sktensorcart.export.report.lists import listed
from sktensorcart.export.report.words import places_in_words
from sktensorcart.export.sources import Source
from sktensorcart.plotting.ellipses import error_ellipse

_MOST_DOTS, _DOTS_IN_ALL = 4000, 100_000  # of a route
_FIXES_IN_ALL = 60_000  # of all tracks


def fixes(contents: Contents) -> list[dict[int, Source]]:
    """Return each track by cell of time. If they are too many, the longest lose some fixes."""
    cells = contents.slots.cells
    tracks = [{int(cells[t]): at for t, at in track.items()} for track in contents.tracks]
    lengths = np.array(list(map(len, tracks)), np.intp)
    most = lengths.max(initial=0)
    while lengths.clip(max=most).sum() > _FIXES_IN_ALL:
        most -= 1
    thinned = []
    for track in tracks:
        steps = list(track.items())
        kept = np.linspace(0, len(steps) - 1, min(len(steps), most)).round().astype(int)
        thinned.append(dict(steps[k] for k in kept))
    return thinned


def listed_track(contents: Contents, track: dict[int, Source]) -> list[list[Any]]:
    """Return the cell, x, y and coordinates of each fix."""
    if not track:
        return []
    positions = np.array([at.position for at in track.values()])
    columns = track, *listed(positions[:, :2].T, 2), places_in_words(contents, positions)
    return list(map(list, zip(*columns, strict=True)))


def region(source: Source) -> list[float]:
    """Return the half-axes of the 90% region in metres, and the long one's angle in degrees."""
    long, short, angle = error_ellipse(source.covariance)
    return [float(f"{long:.4g}"), float(f"{short:.3g}"), round(angle)]


def regions(track: dict[int, Source]) -> list[list[float]] | None:
    """Return the region of each fix; None if they all have the last one's, as a watcher's do."""
    covariances = [at.covariance for at in track.values()]
    if all(each is covariances[-1] for each in covariances):
        return None
    return list(map(region, track.values()))


def route_dots(contents: Contents, r: int | None = None) -> dict[str, Any] | None:
    """Return the readings of a route, or those of its source `r`, in order of time."""
    if (drive := contents.drive) is None:
        return None
    rows, most = np.arange(len(drive.levels)), _MOST_DOTS
    if r is not None:
        rows = np.sort(np.concatenate([rows[:0], *drive.rows[r]]))
        most = min(most, _DOTS_IN_ALL // len(contents.sources))
    rows = rows[np.argsort(drive.slots[rows], kind="stable")]
    rows = _loudest_of_stretches(drive, rows, contents.slots.cells[drive.slots[rows]], most)
    x, y = listed(drive.positions[rows, :2].T, 2)
    cells = contents.slots.cells[drive.slots[rows]].tolist()
    return {"x": x, "y": y, "levels": listed(drive.levels[rows], 1), "cells": cells}


def _loudest_of_stretches(drive: Drive, rows: Indices, cells: Indices, most: int) -> Indices:
    """Keep a reading for each place and cell of time or, of more than `most`, for each few."""
    if not rows.size:
        return rows
    moved = np.diff(np.c_[drive.positions[rows], cells], axis=0).any(axis=1)
    stretches = np.r_[0, np.cumsum(moved)]
    stretches //= stretches[-1] // most + 1
    order = np.lexsort((-drive.levels[rows], stretches))
    return rows[order[np.unique(stretches, return_index=True)[1]]]
