"""Correct the path loss and the shadowing for what was too weak to measure."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from sktensorcart._typing import Array
from sktensorcart.locating.likelihood import LEAST_ETA, Exponent
from sktensorcart.locating.placing import Placement
from sktensorcart.propagation.links import Links, level_off
from sktensorcart.propagation.pooling import KRIGING_CELLS
from sktensorcart.propagation.shadowing import DB_PER_LN

_FEWEST, _LEAST_SHARE = 32, 0.2  # of the sensors that found a source too faint
_ETA_VARIANCE = 0.05**2


def with_censoring(placed: Placement, links: Links) -> Placement:
    """Refit the environment of a lone site of which much went unheard.

    Far out, only the lucky links are heard. They flatten the path loss, and scatter too little.
    """
    if links.table is not None or len(placed.bundles) != 1:
        return placed
    (gains, _), cells = placed.bundles[0].pattern.pooled(links.sites, KRIGING_CELLS)
    if gains.faint.sum() < max(_FEWEST, _LEAST_SHARE * len(cells)) or gains.heard.sum() < 3:
        return placed
    old, sample = placed.channel.environment, placed.posteriors[0].thinned()
    basis = level_off(links.basis(sample.places, cells), sample.traits.height) @ sample.weights
    basis -= basis[gains.heard].mean()
    values, eta = gains.values - gains.values[gains.heard].mean(), old.exponent().mean

    def cost(point: Array) -> float:
        z = (values - point[0] - point[1] * basis) / np.exp(point[2])
        return np.sum(np.square(z[gains.heard]) / 2 + point[2]) - log_ndtr(z[gains.faint]).sum()

    least = np.log(old.shadowing.std_db / DB_PER_LN)
    bounds = (None, None), (LEAST_ETA, 8.0) if links.eta is None else (eta, eta), (least, None)
    _, eta, log_std = minimize(cost, [0.0, eta, least], bounds=bounds).x
    # What is added is broad: neighbours that were both heard showed the rest.
    widening = np.exp(2 * (log_std - least))
    shadowing = old.shadowing._replace(
        std_db=float(DB_PER_LN * np.exp(log_std)), nugget=float(old.shadowing.nugget / widening)
    )
    prior = Exponent(float(eta), _ETA_VARIANCE * (links.eta is None))
    new = old._replace(shadowing=shadowing, eta_prior=prior, eta_evidence=0 * old.eta_evidence)
    return placed._replace(channel=placed.channel._replace(environment=new))
