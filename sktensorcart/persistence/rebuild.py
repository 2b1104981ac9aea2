"""From the checked members of a file to a model. `flatten` is the way there."""

import json
from collections import deque
from dataclasses import replace
from itertools import accumulate, pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np

from sktensorcart.calibration import Channel
from sktensorcart.estimators.attributes import FitTerms, set_fit
from sktensorcart.estimators.base import settings_of
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.locator import Locator
from sktensorcart.estimators.online import OnlineCartographer, set_state
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.estimators.source_maps import SourceMaps
from sktensorcart.estimators.stream_state import FREE, HISTORY, StreamState, history
from sktensorcart.locating.environment import Environment
from sktensorcart.locating.likelihood import Exponent
from sktensorcart.locating.locate import Location
from sktensorcart.locating.receivers import ReceiverGains
from sktensorcart.persistence.locator import rebuild_locator
from sktensorcart.persistence.maps import split_fields
from sktensorcart.persistence.members import require
from sktensorcart.persistence.source_maps import rebuild_maps
from sktensorcart.propagation.field import SourceField
from sktensorcart.propagation.links import Links
from sktensorcart.propagation.mapping import GainMap
from sktensorcart.propagation.shadowing import BY_SMOOTHNESS, Shadowing
from sktensorcart.solvers.misfit import Misfit
from sktensorcart.solvers.separation.activity import ActivityReader, SlotActivity
from sktensorcart.solvers.separation.result import Separation
from sktensorcart.solvers.separation.variance import Noise
from sktensorcart.solvers.sites.reading import SparseReader
from sktensorcart.solvers.solution import Solution, number_sites
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.identities import Signatures
from sktensorcart.solvers.stream.living import LivingBand, Schedule
from sktensorcart.solvers.stream.memory import FloorMemory
from sktensorcart.solvers.stream.monitor import Alarm
from sktensorcart.solvers.stream.refit import Refit
from sktensorcart.solvers.stream.tracks import Track
from sktensorcart.solvers.stream.window import Window

CLASSES = {
    "batch": StructuredCPCartographer,
    "stream": OnlineCartographer,
    "channel": Channel,
    "locator": Locator,
    "maps": SourceMaps,
}
_OPTIONAL = {"n_jobs", "sensitivity", "earlier_floor"}  # parameters that older files lack


def rebuild(kind: str, file: SimpleNamespace, parameters: dict[str, dict[str, Any]]) -> Any:
    """Return the model, if the members agree with each other."""
    if kind == "locator":
        return rebuild_locator(file, parameters)
    if kind == "maps":
        return rebuild_maps(file, parameters)
    if kind == "channel":
        return Channel(**vars(file))
    model = _estimator(CLASSES[kind], parameters["parameters"])
    fit, dtype = _solution(file), np.float32 if file.single_precision else np.float64
    floor = "auto" if file.shared_floor is None else file.shared_floor
    set_fit(model, fit, FitTerms(file.gamma_m, file.lambda_c, floor, dtype, _names(file)))
    if kind == "stream":
        started = parameters["started_with"]
        # A list could name one array many times, and so outgrow the file.
        require(not any(isinstance(v, list | tuple) for v in started.values()), "it holds a list")
        start = _estimator(OnlineCartographer, started | dict.fromkeys(FREE, 0))
        past = file.window_history, file.residual_history, file.change_points
        state = StreamState(
            _window(file, _follower(file, fit, start), start),
            file.sensors if file.sensors_given else None,
            file.paper_seed,
            {name: np.asarray(value) for name, value in started.items()},
            *(history(each[-HISTORY:].tolist()) for each in past),
        )
        set_state(model, state)
    return model


def _names(file: SimpleNamespace) -> list[str] | None:
    if file.sensor_names is None:
        return None
    names = list(map(str, json.loads(bytes(file.sensor_names.tolist()))))
    require(len(set(names)) == len(file.gains), "its sensors' names are not one for each")
    return names


def _estimator(cls: Any, parameters: dict[str, Any]) -> Any:
    names = cls().get_params().keys()
    odd = sorted((names - _OPTIONAL - parameters.keys()) | (parameters.keys() - names))
    require(not odd, f"it has missing or unknown parameters: {odd[:5]}")
    return cls(**parameters)


def _solution(file: SimpleNamespace) -> Solution:
    needed = ["gamma_m"] if file.tabulated else ["sensors", "grid"]
    _require_members(file, needed + ["locations", "location_covariances"] * (file.grid is not None))
    links = Links(
        table=file.gamma_m if file.tabulated else None,
        sensors=file.sensors,
        grid=file.grid,
        grid_given=file.grid_given,
        eta=file.model_eta,
        scale=file.model_scale,
        min_distance=file.min_distance,
        levels_off=file.levels_off,
    )
    require(file.smoothness in (None, *BY_SMOOTHNESS), "its smoothness is unknown")
    shadowing = BY_SMOOTHNESS[file.smoothness or 0.5](*file.shadowing.tolist())
    gain_map = posterior_map = GainMap(links, shadowing, _fields(file), bool(file.checked))
    if hasattr(file, "posterior_map_counts"):
        posterior_map = replace(gain_map, fields=_fields(file, "posterior_"))
    kind = "gamma" if file.noise_is_gamma else "gaussian"
    noise = Noise(file.noise_variances, file.noise_relative, kind, *file.link_variances.tolist())
    reader = ActivityReader(file.gains, file.spectra, file.noise_floor, file.reading_weights, noise)
    shared = file.components
    return Solution(
        ids=file.source_ids,
        site_labels=file.site_labels,
        components=number_sites(range(len(file.powers)) if shared is None else shared.tolist()),
        grid_indices=file.grid_indices,
        powers=file.powers,
        gains=file.gains,
        spectra=file.spectra,
        activity=file.activity,
        locations=file.locations,
        covariances=file.location_covariances,
        outside=np.full(len(file.powers), np.nan) if file.outside is None else file.outside,
        eta=file.eta,
        reader=SparseReader.like(reader) if file.sparse_reading else reader,
        gain_map=gain_map,
        posterior_map=posterior_map,
        objective_history=file.objective_history,
        converged=file.converged,
        misfit=_misfit(file),
        held_out=None if file.held_out_db is None else tuple(file.held_out_db.tolist()),
        unexplained=file.unexplained_variance or 0.0,
    )


def _misfit(file: SimpleNamespace) -> Misfit | None:
    if file.misfit_db is None:
        return None
    _require_members(file, ["misfit_regions", "misfit_regions_db"])
    regions, sizes = file.misfit_regions, np.repeat([len(file.spectra), len(file.activity)], 2)
    require((regions < sizes).all(), "misfit_regions is out of range")
    return Misfit(file.misfit_db, regions, file.misfit_regions_db)


def _fields(file: SimpleNamespace, prefix: str = "") -> tuple[SourceField, ...]:
    return tuple(map(SourceField._make, split_fields(prefix, vars(file))))


def _follower(file: SimpleNamespace, fit: Solution, start: OnlineCartographer) -> Follower:
    """Set up as the stream did, from the parameters of its `start`, then fill in what it learnt."""
    settings = settings_of(start, file.window.shape)
    follower = Follower(
        fit.gain_map.links, settings, float(start.lambda_p), start.solver != "paper"
    )
    follower.settings = settings._replace(floor=file.fixed_floor)
    _require_members(file, ["track_locations", "track_covariances"] * (file.grid is not None))
    follower.tracks = _tracks(file)
    follower.n_ids, follower.freedom = file.next_id, file.refit_freedom
    follower.separation = Separation(
        reader=replace(fit.reader, gains=file.track_gains, spectra=file.track_spectra),
        gain_errors=file.track_gain_errors,
        objective_history=file.refit_history,
        converged=file.refit_converged,
    )
    follower.environment = Environment(
        shadowing=Shadowing(*file.refit_shadowing.tolist()),
        eta_prior=Exponent(*file.eta_prior.tolist()),
        eta_evidence=file.eta_evidence,
        receivers=ReceiverGains(file.receiver_log_gains, file.receiver_variances),
    )
    if file.remembered_floor is not None:
        _require_members(file, ["remembered_slots"])
        follower.memory = FloorMemory(file.remembered_floor, file.remembered_slots)
    elif file.fixed_floor is None and file.has_seen_power:  # an older file: all it has is the last
        unknown = FloorMemory(np.full(file.noise_floor.shape, np.nan), 0)
        last = unknown.after(file.noise_floor, file.reading_weights > 0, file.monitor_support)
        follower.memory = follower.memory or last
    follower.blank = not file.has_seen_power
    return follower


def _location(file: SimpleNamespace, index: int, field: SourceField) -> Location:
    return Location(
        grid_index=int(file.track_grid_indices[index]),
        power=float(file.track_powers[index]),
        gains=file.track_fitted_gains[index],
        position=None if file.grid is None else file.track_locations[index],
        covariance=None if file.grid is None else file.track_covariances[index],
        field=field,
        site=int(file.track_sites[index]),
        component=0,
        outside=np.nan if file.track_outside is None else float(file.track_outside[index]),
    )


def _tracks(file: SimpleNamespace) -> list[Track]:
    located = tuple(_location(file, *each) for each in enumerate(_fields(file, "track_")))
    ids, bounds = tuple(file.track_ids.tolist()), [0, *accumulate(file.track_sizes.tolist())]
    require(bounds[-1] == len(ids), f"track_sizes sum to {bounds[-1]}, not {len(ids)}")
    return [
        Track(
            ids=ids[first:stop],
            locations=located[first:stop],
            gains=file.track_gains[:, index],
            gain_errors=file.track_gain_errors[:, index],
            spectrum=file.track_spectra[:, index],
            evidence=float(file.track_evidence[index]),
            present=bool(file.track_present[index]),
        )
        for index, (first, stop) in enumerate(pairwise(bounds))
    ]


def _window(file: SimpleNamespace, follower: Follower, start: OnlineCartographer) -> Window:
    threshold = None if is_keyword(start.threshold) else float(start.threshold)
    window = Window(follower, threshold, int(start.max_window))
    _fill(window.slots, np.moveaxis(file.window, 2, 0), "window")
    window.n_seen, window.fresh = file.n_slots_seen, file.first_valid_slot
    window.last_event, window.next_refit = file.last_event, file.next_refit
    in_order = window.first >= 0 and max(window.fresh, window.last_event) < window.n_seen
    require(in_order, "the window's slot numbers disagree")
    window.readings = SlotActivity(
        file.track_activity,
        file.track_activity_precisions,
        file.track_activity_growth,
        file.slot_misfits,
    )
    window.squares, window.loud = file.slot_squares, file.track_loud
    window.covered = file.refit_coverage

    monitor, known = window.monitor, file.track_evidence > 0
    monitor.watch(follower.separation.reader, file.track_gain_errors, known, file.monitor_support)
    size, due = file.monitor_projections.shape[3], monitor.n_templates
    require(size == due, f"monitor_projections has size {size} on axis Q, where {due} is due")
    monitor.usual, monitor.strayed = file.monitor_usual, file.monitor_fading
    _fill(monitor.pending, file.monitor_pending, "monitor_pending")
    _fill(monitor.projections, file.monitor_projections, "monitor_projections")
    if hasattr(file, "unfinished_window"):
        window.refit = _unfinished(file, window)
    if hasattr(file, "sample_numbers"):
        window.living = _living(file, window)
    return window


def _living(file: SimpleNamespace, window: Window) -> LivingBand:
    numbers, first = file.sample_numbers.tolist(), window.first
    older = [slot.copy() for slot in np.moveaxis(file.sample_slots, 2, 0)]
    in_order = all(one < other for one, other in pairwise([*numbers, window.n_seen]))
    complete = sum(number < first for number in numbers) == len(older)
    require(in_order and complete, "the sample's slot numbers disagree")
    slots = older + [window.slots[number - first] for number in numbers[len(older) :]]
    return LivingBand(
        Signatures(file.retired_ids, file.retired_gains, file.retired_spectra),
        dict(zip(numbers, slots, strict=True)),
        Schedule(*file.search_schedule.tolist()),
        file.usual_surprise,
        file.surprised,
    )


def _unfinished(file: SimpleNamespace, window: Window) -> Refit:
    slots = [slot.copy() for slot in np.moveaxis(file.unfinished_window, 2, 0)]
    groups, activity, stop = file.unfinished_groups, file.unfinished_activity, file.unfinished_stop
    covers = stop - len(slots) <= window.first and len(groups) <= len(slots) <= stop
    require(covers and stop <= window.n_seen, "the unfinished refit's slot numbers disagree")
    require(groups.max() + 1 == len(activity), "unfinished_groups is out of range")
    alarm = file.unfinished_alarm
    doubt = None if alarm is None else Alarm(int(alarm[0]), bool(alarm[1]), bool(alarm[2]))
    return Refit(
        slots, groups, activity, stop, file.unfinished_urgent, doubt, file.unfinished_steps
    )


def _fill(queue: deque[Any], items: np.ndarray, name: str) -> None:
    require(len(items) <= (queue.maxlen or 0), f"{name} has over {queue.maxlen} entries")
    queue.extend(item.copy() for item in items)


def _require_members(file: SimpleNamespace, names: list[str]) -> None:
    for name in names:
        require(getattr(file, name) is not None, f"{name} is missing")
