"""Turn a file of format version 1 into version 2. Nothing else knows version 1.

Its manifest was a tree of records, whose leaves were numbers or the names of members.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from sktensorcart.persistence.maps import join_fields
from sktensorcart.persistence.members import as_arrays, check_array, check_size, require
from sktensorcart.persistence.parameters import decode, encode

_PARAMETERS = (
    "rank,lambda_p,lambda_b,lambda_c,grid,eta,min_distance,solver,noise,noise_floor,max_iter,tol,"
    "random_state,verbose"
)
_STREAM_PARAMETERS = f"{_PARAMETERS},threshold,max_window"
_FIT = "gamma_m:finite.NP? dtype:float32|float64 fitted_lambda_c:real shared_floor:value"
# What was written, never to be edited. Fields are `names:form`. A form is a record, an array
# `type.axes`, a list `axis*form`, a choice `a|b` or a plain value; `?` allows null. Axes in lower
# case hold within one record.
_RECORDS = {
    "batch": f"{_PARAMETERS}:value {_FIT} solution:solution",
    "stream": f"{_STREAM_PARAMETERS}:value {_FIT} window:window given_sensors:finite.ND? "
    "paper_seed:count? started_with:values window_history:count.h residual_history:float.h "
    "change_points:count.c solution:solution",
    "channel": "sensors:finite.ND eta,shadowing_range,min_distance:real n_bins:count "
    "sensor_gains,noise_floor,floor_errors,reliability,variances,field_variances:float.N "
    "anchors:finite.kD field_weights:float.Nk",
    "solution": "gain_map,posterior_map:gain_map reader:reader ids:count.R grid_indices:index.R "
    "powers:float.R gains:float.NR spectra:float.FR activity:float.TR locations:float.RD? "
    "covariances:float.RDD? eta:real? objective_history:float.i converged:flag",
    "gain_map": "links:links shadowing:shadowing fields:R*field",
    "links": "table:finite.NP? sensors:finite.ND? grid:finite.PD? grid_given:flag eta:real? "
    "scale,min_distance:real",
    "shadowing": "std_db,range,nugget:real",
    "field": "places:places weights,eta,log_power:float.s sensors:count.n coefficients:float.ns "
    "precision:float.nn",
    "reader": "gains:float.NR spectra:float.FR floor,weights:float.NF noise:noise",
    "noise": "quiet:float.NF relative:real kind:gaussian|gamma",
    "window": "follower:follower monitor:monitor threshold:real? slots:T*float.NF "
    "capacity,n_seen,fresh,last_event,next_refit:count readings:readings squares:float.T "
    "covered:bool.NF loud:bool.R",
    "follower": "links:links settings:settings lambda_p,freedom:real estimates_floor:flag "
    "tracks:R*track floor:components? environment:environment n_ids:count separation:separation",
    "settings": "rank:count? floor:float.NF? noise:auto|gaussian|gamma lambda_b,lambda_c,tol:real "
    "max_iter:count",
    "track": "id:count gains,gain_errors:float.N spectrum:float.F evidence:real location:location "
    "present:flag",
    "location": "grid_index:count power:real gains:float.N position:float.D? covariance:float.DD? "
    "field:field",
    "components": "gains:float.Nr spectra:float.Fr activity:float.kr level:float.N shape:float.F "
    "ripple:float.NF locked:bool.r",
    "environment": "shadowing:shadowing eta_prior:exponent eta_evidence:float.r2 oddness:float.N",
    "exponent": "mean,variance:real",
    "separation": "reader:reader gain_errors:float.NR objective_history:float.i converged:flag",
    "monitor": "usual:float.52 pending:p*float.52 reader:reader support,n_known:count "
    "gain_variances:float.NR templates:float.FQ projections:j*float.2NQ",
    "readings": "activity,precision:float.TR misfit:float.T",
}
# Version 1 kept within both, so a file beyond them is not one, and might fill the memory.
_MOST_PLACES = 16  # of a source
_MOST_USES = 8  # of an array, on average


def migrate(manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Rewrite the manifest and the arrays in place."""
    kind = manifest["kind"]
    model = _Reader(arrays).read(kind, manifest.pop("model", None), kind)
    values, parameters = vars(model), {}
    if kind != "channel":
        names = (_STREAM_PARAMETERS if kind == "stream" else _PARAMETERS).split(",")
        values, parameters = _fit(model), {"parameters": {n: getattr(model, n) for n in names}}
    if kind == "stream":
        values |= _stream(model, values)
        parameters["started_with"] = model.started_with
    arrays.clear()
    arrays |= as_arrays(kind, values)
    for key, group in parameters.items():
        manifest[key] = {name: encode(name, value, arrays) for name, value in group.items()}
    manifest["members"] = sorted(arrays)


def _fit(model: Any) -> dict[str, Any]:
    fit = model.solution
    links, reader = fit.gain_map.links, fit.reader
    require(links.table is not None or links.grid is not None, "links lack a table and a grid")
    values = {
        **_same(links, "sensors grid grid_given min_distance"),
        **_same(fit, "eta spectra activity gains powers grid_indices locations"),
        **_same(fit, "objective_history converged"),
        "gamma_m": model.gamma_m,
        "tabulated": links.table is not None,
        "model_eta": links.eta,
        "model_scale": links.scale,
        "levels_off": False,
        "shadowing": _parts(fit.gain_map.shadowing),
        "source_ids": fit.ids,
        "site_labels": np.arange(len(fit.ids)),
        "location_covariances": fit.covariances,
        "noise_floor": reader.floor,
        "noise_variances": reader.noise.quiet,
        "noise_relative": reader.noise.relative,
        "link_variances": np.zeros(6),
        "noise_is_gamma": reader.noise.kind == "gamma",
        "reading_weights": reader.weights,
        "lambda_c": model.fitted_lambda_c,
        "shared_floor": None if model.shared_floor == "auto" else model.shared_floor,
        "single_precision": model.dtype == "float32",
    }
    own, posterior = (
        join_fields("", [_field(field) for field in each.fields], values)
        for each in (fit.gain_map, fit.posterior_map)
    )
    if not all(np.array_equal(own[name], posterior[name]) for name in own):
        values |= {f"posterior_{name}": value for name, value in posterior.items()}
    return values | own


def _stream(model: Any, fit: dict[str, Any]) -> dict[str, Any]:
    window = model.window
    follower, monitor = window.follower, window.monitor
    tracks, separation, environment = follower.tracks, follower.separation, follower.environment
    located, grid = [track.location for track in tracks], fit["grid"]

    def stacked(name: str, *shape: int) -> np.ndarray:
        return np.reshape([getattr(each, name) for each in located], (len(located), *shape))

    return {
        **join_fields("track_", [_field(each.field) for each in located], fit),
        **_same(model, "paper_seed window_history residual_history change_points"),
        **_same(window, "last_event next_refit"),
        "sensors_given": model.given_sensors is not None,
        "n_slots_seen": window.n_seen,
        "window": np.stack(window.slots, axis=2),
        "slot_misfits": window.readings.misfit,
        "slot_squares": window.squares,
        "first_valid_slot": window.fresh,
        "refit_coverage": window.covered,
        "refit_freedom": follower.freedom,
        "refit_history": separation.objective_history,
        "refit_converged": separation.converged,
        "refit_shadowing": _parts(environment.shadowing),
        "eta_prior": _parts(environment.eta_prior),
        "eta_evidence": environment.eta_evidence,
        "receiver_log_gains": np.zeros_like(environment.oddness),
        "receiver_variances": environment.oddness,
        "fixed_floor": follower.settings.floor,
        "has_seen_power": follower.floor is not None,
        "next_id": follower.n_ids,
        "track_sizes": [1] * len(tracks),
        "track_ids": [track.id for track in tracks],
        "track_present": [track.present for track in tracks],
        "track_loud": window.loud,
        "track_evidence": [track.evidence for track in tracks],
        "track_spectra": separation.reader.spectra,
        "track_gains": separation.reader.gains,
        "track_gain_errors": separation.gain_errors,
        "track_fitted_gains": stacked("gains", len(fit["gains"])),
        "track_activity": window.readings.activity,
        "track_activity_precisions": window.readings.precision,
        "track_activity_growth": np.zeros_like(window.readings.precision),
        "track_powers": stacked("power"),
        "track_sites": np.arange(len(tracks)),
        "track_grid_indices": stacked("grid_index"),
        "track_locations": None if grid is None else stacked("position", grid.shape[1]),
        "track_covariances": None if grid is None else stacked("covariance", *grid.shape[1:] * 2),
        "monitor_support": monitor.support,
        "monitor_usual": monitor.usual,
        "monitor_pending": np.reshape(monitor.pending, (-1, 5, 2)),
        # Its test for change knew no fading, so that starts afresh.
        "monitor_fading": np.tile([1.2, 4.0], (5, 1)),
        "monitor_projections": np.zeros((0, 3, len(fit["gains"]), monitor.templates.shape[1])),
    }


def _same(record: Any, names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names.split()}


def _field(field: SimpleNamespace) -> tuple[Any, ...]:
    """Give a field heights of 0: its path loss does not level off."""
    return (*_parts(field), np.zeros(len(field.weights)))


def _parts(record: Any) -> tuple[Any, ...]:
    return tuple(vars(record).values())


class _Reader:
    """Checks the tree against `_RECORDS`, and puts the arrays in place of their names."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays
        self.sizes: dict[str, int] = {}
        self.allowance = _MOST_USES * sum(array.nbytes for array in arrays.values())

    def read(self, form: str, node: Any, name: str) -> Any:
        if form.endswith("?"):
            return None if node is None else self.read(form[:-1], node, name)
        if form in _RECORDS:
            return self._record(form, node, name)
        if "*" in form:
            require(isinstance(node, list), f"{name} is not a list")
            check_size(name, form[0], len(node), self.sizes)
            return [self.read(form[2:], item, name) for item in node]
        if "." in form or form == "places":
            return self._array(form, node, name)
        if form in ("real", "value"):
            return decode(name, {"real": node} if form == "real" else node, self.arrays)
        if form == "values":
            return decode(name, {"mapping": node}, self.arrays)
        plain = {"count": type(node) is int and node >= 0, "flag": type(node) is bool}
        require(plain.get(form, node in form.split("|")), f"{name} is no {form}")
        return node

    def _record(self, record: str, node: Any, name: str) -> SimpleNamespace:
        groups = (group.split(":") for group in _RECORDS[record].split())
        forms = {field: form for fields, form in groups for field in fields.split(",")}
        require(isinstance(node, dict), f"{name} is not a record")
        odd = sorted(node.keys() ^ forms.keys())
        require(not odd, f"{name} has missing or unknown fields: {odd[:5]}")
        self.sizes = {axis: size for axis, size in self.sizes.items() if axis.isupper()}
        if record == "solution":
            self.sizes.pop("R", None)  # a stream's window counts its silent sources too
        return SimpleNamespace(
            **{key: self.read(form, node[key], f"{name}.{key}") for key, form in forms.items()}
        )

    def _array(self, form: str, node: Any, name: str) -> np.ndarray:
        require(isinstance(node, str) and node in self.arrays, f"{name} names no array in the file")
        array = self.arrays[node]
        if form == "places":
            form = "index.s" if array.ndim == 1 else "float.sD"
        type_, axes = form.split(".")
        check_array(name, array, axes, type_, self.sizes)
        self.allowance -= array.nbytes
        modest = self.allowance >= 0 and self.sizes.get("s", 0) <= _MOST_PLACES
        require(modest, f"{name} would outgrow the file")
        return array
