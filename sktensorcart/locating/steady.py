"""Tell a source that is never off from the floor: its level follows distance from some place."""

from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from sktensorcart._typing import Array
from sktensorcart.locating.likelihood import student
from sktensorcart.propagation.axes import OwnAxes
from sktensorcart.propagation.kriging import Kriging
from sktensorcart.propagation.pooling import cell_means, central_members, pool_places
from sktensorcart.propagation.remote import remoteness
from sktensorcart.propagation.shadowing import DB_PER_LN

LEAST_SENSORS = 4  # a place and a power fit any fewer
_CELLS = 64
_PLACES = 14  # along each side of the sensors' box and a margin
_UNDER_THE_FLOOR = 0.05  # share of the levels
_MARGIN = 0.25
# Lengths are in units of the sensors' extent. Each list is equally likely beforehand.
_ETAS = (2.0, 3.0, 4.0)
_HEIGHTS = (0.03, 0.12)  # which also stand for the gaps between the places tried
_REACHES = (0.15, 0.4, 1.0, 100.0)  # where the source sinks into the floor
_FLOORLESS = 6.0  # log odds that a floor must overcome
_RANGE, _NUGGETS = 0.2, (1.0, 0.3)
# A standard deviation in dB, and Student's freedom. Floors differ by any amount from receiver to
# receiver, but little from district to district.
_SHADOWING, _FLOORS = (3.5, 3.0), ((2.0, 0.6), (1.0, 6.0))


def weigh_steady_source(sensors: Array, levels: Array) -> tuple[float, Array]:
    """Compare a source over a floor with floors that merely differ.

    Parameters
    ----------
    sensors : ndarray of shape (N, d)
    levels : ndarray of shape (N,)
        Each sensor's steady power, above 0.

    Returns
    -------
    log_odds : float
        The log Bayes factor for the source.
    floor : ndarray of shape (N,)
        What is left of the levels if there is one.
    """
    near = remoteness(sensors) == 0  # A remote place must not set the unit of length.
    logs, sensors = np.log(levels), OwnAxes.of(sensors[near]).inward(sensors)
    low, high = sensors[near, :2].min(axis=0), sensors[near, :2].max(axis=0)
    points = (sensors[:, :2] - (low + high) / 2) / ((high - low).max() or 1.0)
    labels = pool_places(points[near], logs[near], _CELLS)
    cells = points[near][central_members(points[near], labels)]
    values = cell_means(logs[near], labels)[:, None]
    axis = np.linspace(-0.5 - _MARGIN, 0.5 + _MARGIN, _PLACES)
    places = np.array(list(product(axis, axis)))
    etas, heights, reaches = np.transpose(list(product(_ETAS, _HEIGHTS, _REACHES)))[:, :, None]

    def rise(squares: Array, model: slice | int = slice(None)) -> Array:
        """Return the log of the level over the floor, at these squared distances."""
        nearness = reaches[model] ** 2 / (squares + heights[model] ** 2)
        return np.log1p(nearness ** (etas[model] / 2))

    shapes = rise(cdist(cells, places, "sqeuclidean")[:, None]).reshape(len(cells), -1)
    correlation = np.exp(-cdist(cells, cells) / _RANGE)
    with_source, without = [], []
    for nugget, floors in zip(_NUGGETS, _FLOORS, strict=True):
        kriging = Kriging((1 - nugget) * correlation + nugget * np.eye(len(cells)))
        with_source.append(_evidence(kriging, values - shapes, *_SHADOWING))
        without.append(_evidence(kriging, values, *floors))
    scores = logsumexp(with_source, axis=0)
    log_odds = logsumexp(scores) - np.log(len(scores)) - logsumexp(without)

    # Shadowing can mimic a floor, and one that is taken off in error leaves holes in the map.
    scores += _FLOORLESS * (reaches[:, 0] == _REACHES[-1]).repeat(len(places))
    model, place = divmod(int(scores.argmax()), len(places))
    under = logs - rise(np.square(points - places[place]).sum(axis=1), model)
    # Shadowing is the source's, so the floor is one for all; and hardly a level lies under a floor.
    floor = min(np.median(under), np.quantile(logs, _UNDER_THE_FLOOR))
    return float(log_odds), np.exp(np.minimum(floor, np.maximum(under, logs - np.log(2))))


def _evidence(kriging: Kriging, residuals: Array, std_db: float, freedom: float) -> Array:
    strength = (std_db / DB_PER_LN) ** 2
    scores = student(kriging.chi_square(residuals), len(residuals) - 1, strength, freedom)
    return scores - kriging.log_norm
