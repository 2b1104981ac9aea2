"""Match every slot of a chunk to fixed terms, in the order in which the chunk is stored."""

from typing import Any, NamedTuple

import numpy as np

from sktensorcart._compiled import Cube, IndexMatrix, Matrix, OutMatrix, Vector, compiled
from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.blocks import (
    lies_slot_by_slot,
    refuse_infinite,
    slot_tiles,
    tiles,
)


class Matches(NamedTuple):
    """The sums over the fibres that each slot's least squares on S terms needs."""

    sums: Array  # (S + 1, T), the weighted products with each term, and lastly the energy
    partial: Array  # (S * S + 1, T), lower Gram triangles of the `gappy` fibres read; their number
    gappy: Mask  # (N * F,)


def match_chunk(chunk: Any, terms: Array, weights: Array) -> Matches:
    """Match a chunk, ``(N, F, T)``, to `terms`, ``(N * F, S)``, under `weights`, ``(N * F,)``."""
    if lies_slot_by_slot(chunk):
        return _slot_by_slot(chunk, terms, weights, False)
    size, n_slots = terms.shape[1], chunk.shape[2]
    sums, partial = np.zeros((size + 1, n_slots)), np.zeros((size * size + 1, n_slots))
    gappy = np.zeros(len(weights), bool)
    for rows, tile in tiles(chunk):
        gappy[rows] = _match(tile, terms[rows], weights[rows], sums, partial)
        if gappy[rows].any():
            refuse_infinite(tile)
    return Matches(sums, partial, gappy)


def _slot_by_slot(chunk: Any, terms: Array, weights: Array, gappy: bool) -> Matches:
    n_sensors, n_bins, n_slots = chunk.shape
    size, table = terms.shape[1], weights.reshape(n_sensors, n_bins)
    planes = np.ascontiguousarray(terms.T).reshape(size, n_sensors, n_bins)
    used = np.abs(planes).max(axis=1) > 0
    spans = np.column_stack([used.argmax(axis=1), n_bins - used[:, ::-1].argmax(axis=1)])
    sums, partial = np.zeros((n_slots, size + 1)), np.zeros((n_slots, size * size + 1))
    for slots, tile in slot_tiles(chunk):
        whole = _match_slots(tile, planes, table, spans, gappy, sums[slots], partial[slots])
        if not np.isfinite(sums[slots]).all():
            refuse_infinite(tile)
        if not (whole or gappy):
            return _slot_by_slot(chunk, terms, weights, True)
    return Matches(sums.T, partial.T, np.full(len(weights), gappy))


@compiled
def _match(
    tile: Matrix, terms: Matrix, weights: Vector, sums: OutMatrix, partial: OutMatrix
) -> Mask:
    """Add some fibres' products with each term, and lastly their energy, to each slot's `sums`.

    Return which fibres have a gap. These add to each slot's own Gram matrix: `partial` holds the
    lower triangles, and lastly how many such fibres were read.
    """
    size, n_slots = terms.shape[1], tile.shape[1]
    gappy, filled, read = np.empty(len(tile), np.bool_), np.empty(n_slots), np.empty(n_slots)
    for row in range(len(tile)):
        weight, total, first = weights[row], 0.0, tile[row, 0]
        if n_slots == 1 and abs(first) < np.inf:  # a stream's slot, for which loops cost the most
            for i in range(size):
                sums[i, 0] += weight * terms[row, i] * first
            sums[size, 0] += weight * first * first
            gappy[row] = False
            continue
        for t in range(n_slots):
            total += tile[row, t]
            filled[t] = 0.0 if np.isnan(tile[row, t]) else tile[row, t]
            sums[size, t] += weight * filled[t] * filled[t]
        gappy[row] = not abs(total) < np.inf
        for t in range(n_slots if gappy[row] and weight else 0):
            read[t] = 0.0 if np.isnan(tile[row, t]) else 1.0
            partial[size * size, t] += read[t]
        for i in range(size):
            own = weight * terms[row, i]
            if not own:
                continue
            for t in range(n_slots):
                sums[i, t] += own * filled[t]
            for j in range(i + 1 if gappy[row] else 0):
                both = own * terms[row, j]
                for t in range(n_slots if both else 0):
                    partial[i * size + j, t] += both * read[t]
    return gappy


@compiled
def _match_slots(
    tile: Cube,
    terms: Cube,
    weights: Matrix,
    spans: IndexMatrix,
    gappy: bool,
    sums: OutMatrix,
    partial: OutMatrix,
) -> bool:
    """Like `_match`, with slots first, for terms that are 0 outside their `spans` of bins.

    With `gappy`, all fibres add to `partial`. Tell whether the slots had no gap.
    """
    n_slots, n_sensors, n_bins = tile.shape
    size, filled, read, gaps = len(terms), np.empty(n_bins), np.empty(n_bins), 0
    for t in range(n_slots):
        for n in range(n_sensors):
            energy, count = 0.0, 0
            for f in range(n_bins):
                gap = np.isnan(tile[t, n, f])
                value = 0.0 if gap else tile[t, n, f]
                filled[f] = weights[n, f] * value
                energy += filled[f] * value
                gaps += gap
            for f in range(n_bins if gappy else 0):
                read[f] = 0.0 if np.isnan(tile[t, n, f]) else weights[n, f]
                count += read[f] > 0
            sums[t, size] += energy
            partial[t, size * size] += count
            for i in range(size):
                total = 0.0
                for f in range(np.uintp(spans[i, 0]), np.uintp(spans[i, 1])):
                    total += terms[i, n, f] * filled[f]
                sums[t, i] += total
                for j in range(i + 1 if count else 0):
                    first, stop = max(spans[i, 0], spans[j, 0]), min(spans[i, 1], spans[j, 1])
                    total = 0.0
                    for f in range(np.uintp(first), np.uintp(stop)):
                        total += terms[i, n, f] * terms[j, n, f] * read[f]
                    partial[t, i * size + j] += total
    return gaps == 0
