"""Masts that all send in the same bands, which a given rank would spend on the bands instead."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sktensorcart._pacing import complete
from sktensorcart._typing import Array
from sktensorcart.locating.locate import Location, locate_sources
from sktensorcart.locating.posterior import PositionSearch
from sktensorcart.locating.splitting import MOST_PARTS, Sharing
from sktensorcart.propagation.links import Links, level_off
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.blocks import map_blocks
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.steady import Detected, separate_with_steady


def as_one_component(
    Y: Any, found: Detected, search: PositionSearch, settings: Settings, lambda_p: float
) -> Iterator[Detected]:
    """Yield single components to replace steady ones, if geometry alone would split them."""
    rank, steady = settings.rank, found.steady[found.strength > 0].all()
    if rank is None or not (1 < rank <= MOST_PARTS and steady and Y.shape[1] > 1):
        return
    # Masts that fill every band leave none to show the floor, which may then hold most of them.
    for floor in [None, np.zeros(Y.shape[:2])] if settings.floor is None else [settings.floor]:
        alone = settings._replace(rank=1, floor=floor)
        one = complete(separate_with_steady(Y, alone, search.links.sensors, 1))[0]
        reader = one.separation.reader
        located, _ = complete(
            locate_sources(
                reader.gains,
                one.separation.gain_errors,
                search,
                lambda_p,
                fading=np.full(reader.gains.shape, reader.noise.gain_fading),
                sharing=Sharing(one.steady, None, reader.noise.fading),
            )
        )
        if len(located) > 1:
            yield one


def path_loss_misfits(
    Y: Any, links: Links, fits: list[tuple[ActivityReader, list[Location]]]
) -> list[float]:
    """Return how far each fit's places and spectra miss the mean levels, without any shadowing.

    The fits have as many places each, so none is favoured by its freedom.
    """
    sums = sum(map_blocks(Y, lambda block, _: np.array(_totals(block, Y.shape[:2]))))
    levels = np.ma.log(np.ma.divide(*np.asarray(sums)))
    misfits = []
    for reader, located in fits:
        expected = sum(
            np.outer(_path_gains(x, links), reader.spectra[:, x.component]) for x in located
        )
        misses = levels - np.log(
            np.maximum(np.median(reader.floor) + expected, np.finfo(float).tiny)
        )
        misfits.append(float(np.abs(misses - np.ma.median(misses, axis=0)).mean()))
    return misfits


def _totals(block: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    block = block.reshape(*shape, -1)
    return np.nansum(block, axis=2), np.isfinite(block).sum(axis=2)


def _path_gains(source: Location, links: Links) -> Array:
    field = source.field
    basis = level_off(links.basis(field.places), field.heights)
    return np.exp((field.log_power + field.eta * basis) @ field.weights)
