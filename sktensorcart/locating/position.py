"""From a site's posterior to one position, its region, and the chance that it is outside."""

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.locating.carriers import Carrier
from sktensorcart.locating.posterior import PositionSearch, Posterior
from sktensorcart.propagation.remote import remoteness

# With so few sensors, the wide ground beyond them fits as well as that among them, and would draw
# every position outwards. So it is discounted by this factor.
_FEW, _BEYOND_FEW = 8, 0.15
# So many sensors are a route, or as dense. Between its tracks lies much ground where no reading
# contradicts a source, though people record where they hear one.
_MANY = 64
_LOUD_REACH, _LOUD_FREEDOM = 0.5, 4.0  # of the loud places' scatter, in a Student t around them
# Antenna patterns and walls move its fix as a whole, however many places there are: by this share
# of the distance to the loud ones.
_SHARED_ERROR = 0.4
_CORE = 0.5  # of the posterior's spread; within it the centre is a mean, and so is stable
_MEDIAN_STEPS = 6  # of Weiszfeld's iteration


def estimate_position(
    posterior: Posterior, cautious: Posterior, search: PositionSearch, alone: Carrier | None
) -> tuple[Array | None, Array | None, float]:
    """Return the posterior's centre, a covariance about it, and the chance beyond the sensors.

    The last two are the `cautious` posterior's. `alone` has the site's gains, if there is no other.
    """
    links = search.links
    if links.grid is None:
        return None, None, np.nan
    if links.table is None:
        places, central = cautious.places, posterior.places
        within: Array = np.diag(cautious.weights @ np.square(cautious.sides) / 12)
        within = search.region.axes.outward_covariances(within)
    else:  # A table says nothing of places between its columns.
        places, central = links.grid[cautious.places], links.grid[posterior.places]
        within = np.diag(links.cell_sides**2 / 12)
    weights, chances, outside, loud = posterior.weights, cautious.weights, np.nan, None
    if (sensors := links.sensors) is not None:
        beyond = search.outline.beyond(places)
        if links.table is None and not links.grid_given:
            if len(sensors) <= _FEW:
                weights = weights * _BEYOND_FEW ** (search.outline.beyond(central) > 0)
                chances = chances * _BEYOND_FEW ** (beyond > 0)
            elif alone is not None and alone.gains.heard.sum() >= _MANY:
                near = alone.gains.heard & (remoteness(sensors) == 0)
                logs = alone.gains.values[near]
                loud = sensors[near, :2], np.exp(logs - logs.max())
                weights = weights * _near_the_loud(central, *loud)
        outside = float(chances @ (beyond > search.outline.fringe) / chances.sum())
    centre = _centre(central, weights / weights.sum())
    if loud is not None:
        square = np.average(np.square(loud[0] - centre[:2]).sum(axis=1), weights=loud[1])
        within[[0, 1], [0, 1]] += _SHARED_ERROR**2 * square
    centred = places - centre
    return centre, (centred.T * cautious.weights) @ centred + within, outside


def _near_the_loud(places: Array, plane: Array, powers: Array) -> Array:
    """Return a prior around the places that heard a source, each weighted by its amplitude."""
    shares = np.sqrt(powers)
    scatter = np.cov(plane.T, aweights=shares, bias=True)
    # A straight route must leave room beside it.
    shape = _LOUD_REACH**2 * scatter + 0.02 * (np.trace(scatter) or 1.0) * np.eye(2)
    offsets = places[:, :2] - np.average(plane, axis=0, weights=shares)
    squares = np.einsum("mi,ij,mj->m", offsets, np.linalg.inv(shape), offsets)
    return (1 + squares / _LOUD_FREEDOM) ** (-1 - _LOUD_FREEDOM / 2)


def _centre(places: Array, weights: Array) -> Array:
    """Return a smoothed spatial median, which a long, faint tail drags less than a mean."""
    centre, axes = weights @ places, np.ascontiguousarray(places.T)
    core = _CORE**2 * weights @ np.square(axes - centre[:, None]).sum(axis=0)
    for _ in range(_MEDIAN_STEPS if core else 0):
        pulls = weights / np.sqrt(core + np.square(axes - centre[:, None]).sum(axis=0))
        centre = axes @ pulls / pulls.sum()
    return centre
