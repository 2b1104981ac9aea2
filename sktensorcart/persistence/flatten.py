"""From a model to the members of its file. `rebuild` is the way back."""

import json
from typing import Any

import numpy as np

from sktensorcart.estimators.attributes import solution_of, terms_of
from sktensorcart.estimators.online import state_of
from sktensorcart.persistence.locator import flatten_locator
from sktensorcart.persistence.maps import join_fields
from sktensorcart.persistence.members import CHANNEL
from sktensorcart.persistence.source_maps import flatten_maps
from sktensorcart.solvers.sites.reading import SparseReader
from sktensorcart.solvers.solution import stack_positions
from sktensorcart.solvers.stream.living import LivingBand
from sktensorcart.solvers.stream.refit import Refit
from sktensorcart.solvers.stream.window import Window


def flatten(kind: str, model: Any) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return each member's value, None if it is absent, and the manifest's sets of parameters."""
    if kind == "locator":
        return flatten_locator(model)
    if kind == "maps":
        return flatten_maps(model)
    if kind == "channel":
        return {name: getattr(model, name) for name in CHANNEL}, {}
    values, parameters = _fit(model), {"parameters": model.get_params(deep=False)}
    if kind == "stream":
        values |= _stream(model, values)
        parameters["started_with"] = {
            name: held if held.ndim else held.item()
            for name, held in state_of(model).started_with.items()
        }
    return values, parameters


def _fit(model: Any) -> dict[str, Any]:
    # A stream's result is stored although derived, so that later releases predict the same.
    fit, terms = solution_of(model), terms_of(model)
    links, reader = fit.gain_map.links, fit.reader
    values = {
        "sensors": links.sensors,
        "sensor_names": None if terms.names is None else list(json.dumps(terms.names).encode()),
        "grid": links.grid,
        "gamma_m": terms.gamma_m,
        "grid_given": links.grid_given,
        "tabulated": links.table is not None,
        "model_eta": links.eta,
        "model_scale": links.scale,
        "min_distance": links.min_distance,
        "levels_off": links.levels_off,
        "eta": fit.eta,
        "shadowing": fit.gain_map.shadowing,
        "smoothness": fit.gain_map.shadowing.smoothness,
        "held_out_db": fit.held_out,
        "checked": fit.gain_map.checked,
        "unexplained_variance": fit.unexplained,
        "source_ids": fit.ids,
        "spectra": fit.spectra,
        "activity": fit.activity,
        "gains": fit.gains,
        "powers": fit.powers,
        "site_labels": fit.site_labels,
        "components": fit.components,
        "grid_indices": fit.grid_indices,
        "locations": fit.locations,
        "location_covariances": fit.covariances,
        "outside": fit.outside,
        "noise_floor": reader.floor,
        "noise_variances": reader.noise.quiet,
        "noise_relative": reader.noise.relative,
        "link_variances": reader.noise[3:],
        "noise_is_gamma": reader.noise.kind == "gamma",
        "reading_weights": reader.weights,
        "lambda_c": terms.lambda_c,
        "shared_floor": None if terms.shared_floor == "auto" else terms.shared_floor,
        "single_precision": terms.dtype == np.float32,
        "objective_history": fit.objective_history,
        "converged": fit.converged,
        "sparse_reading": isinstance(reader, SparseReader),
    }
    if fit.misfit is not None:
        values |= zip(("misfit_db", "misfit_regions", "misfit_regions_db"), fit.misfit, strict=True)
    if fit.posterior_map is not fit.gain_map:
        values |= join_fields("posterior_", fit.posterior_map.fields, values)
    return values | join_fields("", fit.gain_map.fields, values)


def _stream(model: Any, fit: dict[str, Any]) -> dict[str, Any]:
    state = state_of(model)
    window = state.window
    follower, monitor = window.follower, window.monitor
    tracks, separation, environment = follower.tracks, follower.separation, follower.environment
    assert environment is not None and window.readings is not None  # since the first slot
    located = [location for track in tracks for location in track.locations]
    positions, covariances = stack_positions(located, fit["grid"])
    maps = join_fields("track_", [each.field for each in located], fit)
    projected = (-1, 3, len(fit["gains"]), monitor.n_templates)
    values = {
        "sensors_given": state.sensors is not None,
        "paper_seed": state.paper_seed,
        "n_slots_seen": window.n_seen,
        "window_history": state.sizes,
        "residual_history": state.residuals,
        "change_points": state.cuts,
        "window": np.stack(window.slots, axis=2),
        "slot_misfits": window.readings.misfit,
        "slot_squares": window.squares,
        "first_valid_slot": window.fresh,
        "last_event": window.last_event,
        "next_refit": window.next_refit,
        "refit_coverage": window.covered,
        "refit_freedom": follower.freedom,
        "refit_history": separation.objective_history,
        "refit_converged": separation.converged,
        "refit_shadowing": environment.shadowing,
        "eta_prior": environment.eta_prior,
        "eta_evidence": environment.eta_evidence,
        "receiver_log_gains": environment.receivers.means,
        "receiver_variances": environment.receivers.variances,
        "fixed_floor": follower.settings.floor,
        "has_seen_power": not follower.blank,
        "next_id": follower.n_ids,
        "track_sizes": [len(track.ids) for track in tracks],
        "track_ids": [name for track in tracks for name in track.ids],
        "track_present": [track.present for track in tracks],
        "track_loud": window.loud,
        "track_evidence": [track.evidence for track in tracks],
        "track_spectra": separation.reader.spectra,
        "track_gains": separation.reader.gains,
        "track_gain_errors": separation.gain_errors,
        "track_fitted_gains": np.reshape([each.gains for each in located], (-1, len(fit["gains"]))),
        "track_activity": window.readings.activity,
        "track_activity_precisions": window.readings.precision,
        "track_activity_growth": window.readings.growth,
        "track_powers": [each.power for each in located],
        "track_sites": [each.site for each in located],
        "track_grid_indices": [each.grid_index for each in located],
        "track_locations": positions,
        "track_outside": [each.outside for each in located],
        "track_covariances": covariances,
        "monitor_support": monitor.support,
        "monitor_usual": monitor.usual,
        "monitor_pending": np.reshape(monitor.pending, (-1, *monitor.usual.shape)),
        "monitor_fading": monitor.strayed,
        "monitor_projections": np.reshape(monitor.projections, projected),
    }
    if follower.memory is not None:
        values |= zip(("remembered_floor", "remembered_slots"), follower.memory, strict=True)
    if window.living is not None:
        values |= _living(window.living, window)
    return maps | values | ({} if window.refit is None else _unfinished(window.refit))


def _living(living: LivingBand, window: Window) -> dict[str, Any]:
    older = [slot for number, slot in living.slots.items() if number < window.first]
    return {
        "sample_numbers": list(living.slots),
        "sample_slots": np.stack([window.slots[0], *older], axis=2)[:, :, 1:],
        "search_schedule": living.schedule,
        "usual_surprise": living.usual,
        "surprised": living.surprised,
        "retired_ids": living.retired.ids,
        "retired_gains": living.retired.gains,
        "retired_spectra": living.retired.spectra,
    }


def _unfinished(refit: Refit) -> dict[str, Any]:
    return {
        "unfinished_window": np.stack(refit.slots, axis=2),
        "unfinished_groups": refit.labels,
        "unfinished_activity": refit.activity,
        "unfinished_stop": refit.stop,
        "unfinished_urgent": refit.urgent,
        "unfinished_alarm": refit.doubt,
        "unfinished_steps": refit.n_taken,
    }
