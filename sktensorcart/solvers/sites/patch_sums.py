"""Sums over the patches, most of which hold few of the sites.

The sites' `links` or their `factors` are ``(B, S, N)``, and `bands` gives each patch's band.
"""

import numpy as np

from sktensorcart._compiled import Cube, Matrix, OutCube, OutMatrix, Positions, compiled
from sktensorcart._typing import Array


@compiled
def add_sites(links: Cube, bands: Positions, amounts: Matrix, mean: OutMatrix) -> None:
    """Add the sites' power to each patch's `mean`."""
    for c in range(len(amounts)):
        for s in range(amounts.shape[1]):
            band, amount = bands[c], amounts[c, s]
            for n in range(mean.shape[1] if amount else 0):
                mean[c, n] += amount * links[band, s, n]


@compiled
def squared_shares(links: Cube, bands: Positions, amounts: Matrix, inverse: Matrix) -> Array:
    """Sum over the sensors the square of each site's power times `inverse`, ``(C, S)``."""
    reach = np.empty(amounts.shape)
    for c in range(len(amounts)):
        for s in range(amounts.shape[1]):
            band, amount, total = bands[c], amounts[c, s], 0.0
            for n in range(inverse.shape[1] if amount else 0):
                total += (amount * links[band, s, n] * inverse[c, n]) ** 2
            reach[c, s] = total
    return reach


@compiled
def by_band(bands: Positions, amounts: Matrix, values: Matrix, n_bands: int) -> Array:
    """Sum the products of the patches' amounts and values in each band, ``(B, S, N)``."""
    sums = np.zeros((n_bands, amounts.shape[1], values.shape[1]))
    for c in range(len(amounts)):
        for s in range(amounts.shape[1]):
            band, amount = bands[c], amounts[c, s]
            for n in range(values.shape[1] if amount else 0):
                sums[band, s, n] += amount * values[c, n]
    return sums


@compiled
def of_amounts(
    links: Cube, bands: Positions, weights: Matrix, excess: Matrix, gram: OutCube, rhs: OutMatrix
) -> None:
    """Fill in each patch's normal equations."""
    n_sensors = weights.shape[1]
    pull = np.empty(n_sensors)
    for c in range(len(rhs)):
        band = bands[c]
        for i in range(rhs.shape[1]):
            total = 0.0
            for n in range(n_sensors):
                pull[n] = weights[c, n] * links[band, i, n]
                total += pull[n] * excess[c, n]
            rhs[c, i] = total
            for j in range(i + 1):
                total = 0.0
                for n in range(n_sensors):
                    total += pull[n] * links[band, j, n]
                gram[c, i, j] = gram[c, j, i] = total


@compiled
def of_gains(
    factors: Cube, bands: Positions, amounts: Matrix, weights: Matrix, excess: Matrix
) -> tuple[Array, Array]:
    """Return each sensor's normal equations. The sensors come last."""
    _, n_sites, n_sensors = factors.shape
    gram, rhs = np.zeros((n_sites, n_sites, n_sensors)), np.zeros((n_sites, n_sensors))
    for c in range(len(amounts)):
        band = bands[c]
        for i in range(n_sites):
            own = amounts[c, i]
            if not own:
                continue
            for n in range(n_sensors):
                rhs[i, n] += own * factors[band, i, n] * weights[c, n] * excess[c, n]
            for j in range(n_sites):
                both = own * amounts[c, j]
                for n in range(n_sensors if both else 0):
                    pair = factors[band, i, n] * factors[band, j, n]
                    gram[i, j, n] += both * pair * weights[c, n]
    return gram, rhs
