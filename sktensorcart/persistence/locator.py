"""A `Locator` as the members of a file, and back."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from sktensorcart.estimators.locator import Locator, LocatorState, set_state, state_of
from sktensorcart.locating.network.fit import NetworkFit
from sktensorcart.locating.network.floors import Floors
from sktensorcart.locating.network.likelihood import NetworkModel
from sktensorcart.locating.network.places import Places
from sktensorcart.persistence.members import require
from sktensorcart.propagation.axes import OwnAxes


def flatten_locator(locator: Locator) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return each member's value, and the manifest's sets of parameters."""
    state = state_of(locator)
    fit = state.fit
    network, places = fit.network, fit.places
    values = {
        "sensors": state.sensors,
        "origin": state.axes.origin,
        "axes": state.axes.axes,
        "noise_levels": fit.floors.noise,
        "limits": fit.floors.limits,
        "offsets": fit.floors.offsets,
        "gaps_tell": fit.floors.telling,
        "receivers": network[:4],
        "path_loss": network[5:],
        "places": places.centres,
        "place_sides": places.sides,
        "place_prior": places.prior,
        "place_outside": places.outside,
        "place_scales": fit.scales,
        "place_shadowing": fit.shadowing if fit.surveyed else None,
        "kept_readings": state.db,
        "kept_positions": state.known,
        "n_new": state.n_new,
    }
    parameters = {"eta": locator.eta, "smoothing": locator.smoothing}
    return values, {"parameters": parameters, "columns": {"names": state.names}}


def rebuild_locator(file: SimpleNamespace, parameters: dict[str, dict[str, Any]]) -> Locator:
    """Return the model, if the members agree with each other."""
    given, names = parameters["parameters"], parameters["columns"].get("names")
    require(given.keys() == {"eta", "smoothing"}, "it has missing or unknown parameters")
    named = isinstance(names, list) and all(isinstance(name, str) for name in names)
    require(names is None or (named and len(names) == len(file.sensors)), "its columns are wrong")
    gains, scales, depths, losses = file.receivers
    network = NetworkModel(gains, scales, depths, losses, file.limits, *file.path_loss.tolist())
    shadowing = file.place_shadowing
    if shadowing is None:
        shadowing = np.zeros((len(file.places), len(file.sensors)))
    axes = OwnAxes(file.origin, file.axes)
    fit = NetworkFit(
        axes.inward(file.sensors),
        Floors(file.noise_levels, file.limits, file.offsets, file.gaps_tell),
        network,
        Places(file.places, file.place_sides, file.place_prior, file.place_outside),
        shadowing,
        file.place_scales,
    )
    require(_is_sound(fit), "its network is out of range")
    locator = Locator(file.sensors.copy(), **given)
    kept = file.kept_readings, file.kept_positions, file.n_new
    set_state(locator, LocatorState(file.sensors, names, axes, fit, *kept))
    return locator


def _is_sound(fit: NetworkFit) -> bool:
    """Tell whether the scorer's tables would be of a sane size, and its logarithms real."""
    network, kinds = fit.network, np.unique(fit.scales)
    positive = [*network.depths, *network[5:], *kinds, fit.places.prior.sum()]
    if min(positive) <= 0 or not 0 <= network.losses.min() <= network.losses.max() < 1:
        return False
    signals = network.signals(fit.sensors, fit.places.centres) + fit.shadowing
    small = network.scales.min() > 0 and network.spread > 0.1 and len(kinds) < 50
    return bool(small and fit.places.prior.min() >= 0 and np.ptp(signals) < 5000)
