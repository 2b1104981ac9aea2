"""The file format: every array's name, axes, type and meaning, and the check against them.

docs/file-format.md explains the axes and types. The names belong to the format, not to any class.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np


class Member(NamedTuple):
    """One array of a file."""

    axes: str  # a letter or a fixed size for each; none for a scalar
    type: str  # a key of _DTYPES, followed by "?" if the array may be absent
    meaning: str


# The geometry comes first: an index is checked against the P that it has shown.
FIT = {
    "sensors": Member("ND", "finite?", "Positions of the sensors"),
    "sensor_names": Member("c", "count?", "A DataArray's labels: the bytes of a JSON list"),
    "grid": Member("PD", "finite?", "Candidate positions"),
    "gamma_m": Member("NP", "finite?", "Model gains, if they were given"),
    "grid_given": Member("", "bool", "Whether the user chose the grid"),
    "tabulated": Member("", "bool", "Whether `gamma_m` is a table, and not plain path loss"),
    "model_eta": Member("", "float?", "Path-loss exponent that was given or read off `gamma_m`"),
    "model_scale": Member("", "float", "Model gain at unit distance"),
    "min_distance": Member("", "float", "Shorter distances count as this one"),
    "levels_off": Member("", "bool", "Whether `map_heights` are learnt, and not all 0"),
    "eta": Member("", "float?", "Path-loss exponent of the fit"),
    "shadowing": Member("3", "float", "Its standard deviation in dB, range and nugget"),
    "smoothness": Member("", "float?", "Its Matérn order: 0.5, 1.5 or 2.5; if absent, 0.5"),
    "held_out_db": Member("2", "float?", "Error at sensors left out in turn, and kriging's"),
    "checked": Member("", "bool?", "Whether the map is widened, and uses a table; if absent, no"),
    "unexplained_variance": Member("", "float?", "Added to that of each log gain in the map"),
    "source_ids": Member("R", "count", "Each source's lasting number"),
    "spectra": Member("FR", "float", "Each source's spectrum, with a peak of 1"),
    "activity": Member("TR", "float", "Each source's activity, with a peak of 1"),
    "gains": Member("NR", "float", "Each source's peak power at each sensor"),
    "powers": Member("R", "float", "Each source's peak power, per unit of model gain"),
    "site_labels": Member("R", "count", "Each source's site; equal for those at one place"),
    "components": Member("R", "count?", "Each source's component; if absent, each has its own"),
    "grid_indices": Member("R", "index", "Each source's grid point"),
    "locations": Member("RD", "float?", "Each source's position"),
    "location_covariances": Member("RDD", "float?", "Covariance of that position"),
    "outside": Member("R", "float?", "The chance that it is beyond the sensors; if absent, NaN"),
    "noise_floor": Member("NF", "float", "The receivers' own power; may dip below 0"),
    "noise_variances": Member("NF", "float", "Variance of a reading with no source on"),
    "noise_relative": Member("", "float", "Further variance, per squared power over the floor's"),
    "link_variances": Member(
        "6", "float", "Fading, flicker, tuning, timing, drift and selectivity"
    ),
    "noise_is_gamma": Member("", "bool", "Whether the noise is gamma, and not Gaussian"),
    "reading_weights": Member("NF", "float", "Weight of a reading in a new slot; 0 ignores it"),
    "lambda_c": Member("", "float", "Weight on smoothness at the time of the fit"),
    "shared_floor": Member("", "float?", "The floor, if one was given for all sensors"),
    "single_precision": Member("", "bool", "Whether results are float32"),
    "objective_history": Member("I", "float", "The objective after each iteration"),
    "converged": Member("", "bool", "Whether the descent converged"),
    "sparse_reading": Member(
        "", "bool?", "Whether each slot is read under weights of its own; if absent, no"
    ),
    "misfit_db": Member(
        "", "float?", "The error that neighbouring sensors share; absent if not sought"
    ),
    "misfit_regions": Member(
        "O4", "count?", "First and last bin, first and last slot of what is unexplained"
    ),
    "misfit_regions_db": Member("O", "float?", "The worst error in each of those"),
}
MAP = {
    "map_counts": Member("R", "positive", "Places of each source; they sum to K"),
    "map_places": Member("KD", "float?", "Coordinates of the places, unless `tabulated`"),
    "map_columns": Member("K", "index?", "Their columns of `gamma_m`, if `tabulated`"),
    "map_weights": Member("K", "float", "Probability that the source is at the place"),
    "map_etas": Member(
        "K", "float", "Its path-loss exponent there; with a table, that of the gain"
    ),
    "map_heights": Member("K", "float", "Distance at which its path loss levels off there"),
    "map_log_powers": Member("K", "float", "Natural logarithm of its power there"),
    "map_coefficients": Member("KN", "float", "Kriging coefficients of its shadowing there"),
    "map_kriged": Member("RN", "bool", "The n sensors from which each source is kriged"),
    "map_precisions": Member(
        "X", "float", "Inverse covariances (n, n) of their log gains, raveled"
    ),
}
STREAM = {
    "sensors_given": Member("", "bool", "Whether the user gave `sensors`"),
    "paper_seed": Member("", "count?", "Seed of each fit by the paper's solver"),
    "n_slots_seen": Member("", "positive", "Slots taken so far"),
    "window_history": Member("H", "count", "The window's length after each recent slot"),
    "residual_history": Member("H", "float", "The residual's norm at each recent slot"),
    "change_points": Member("C", "count", "Slot numbers of the recent cuts"),
    "window": Member("NFT", "float", "The readings in the window; NaN is a gap"),
    "slot_misfits": Member("T", "float", "Each slot's mean weighted squared residual"),
    "slot_squares": Member("T", "float", "Each slot's sum of squared residuals"),
    "first_valid_slot": Member("", "count", "Earlier slots describe a scene that is gone"),
    "last_event": Member("", "count", "Slot number of the last change"),
    "next_refit": Member("", "count", "Slot number of the next refit"),
    "refit_coverage": Member("NF", "bool", "Where the last refit had readings"),
    "refit_freedom": Member("", "float", "Its readings, less its parameters"),
    "refit_history": Member("J", "float", "Its objective after each iteration"),
    "refit_converged": Member("", "bool", "Whether it converged"),
    "refit_shadowing": Member("3", "float", "Its shadowing, as in `shadowing`"),
    "eta_prior": Member("2", "float", "Mean and variance of the exponent before any data"),
    "eta_evidence": Member("E2", "float", "By source, precision of eta and precision times mean"),
    "receiver_log_gains": Member("N", "float", "Prior mean of each receiver's log gain"),
    "receiver_variances": Member("N", "float", "Prior variance of that; 0 if it is calibrated"),
    "fixed_floor": Member("NF", "float?", "The floor, if refits hold it"),
    "remembered_floor": Member("NF", "float?", "The floor as last seen; NaN where it never was"),
    "remembered_slots": Member("", "count?", "Slots behind that"),
    "has_seen_power": Member("", "bool", "Whether the last refit saw anything but zeros"),
    "next_id": Member("", "count", "The number that the next new source gets"),
    "track_sizes": Member("S", "positive", "Sources that share each track; they sum to B"),
    "track_present": Member("S", "bool", "Whether the last refit found it"),
    "track_loud": Member("S", "bool", "Whether it shows in single slots"),
    "track_evidence": Member("S", "float", "The chi-square behind its spectrum; 0 for a guess"),
    "track_spectra": Member("FS", "float", "Its spectrum"),
    "track_gains": Member("NS", "float", "Its measured power at each sensor"),
    "track_gain_errors": Member("NS", "float", "Standard errors of those"),
    "track_activity": Member("TS", "float", "Its unsmoothed activity"),
    "track_activity_precisions": Member("TS", "float", "Inverse variance of that, were it off"),
    "track_activity_growth": Member("TS", "float", "Growth of its standard error with activity"),
    "track_ids": Member("B", "count", "The lasting number of each source of a track"),
    "track_fitted_gains": Member("BN", "float", "Its gains, reconciled with its position"),
    "track_powers": Member("B", "float", "Its power"),
    "track_sites": Member("B", "count", "Its site's number in the refit that last found it"),
    "track_grid_indices": Member("B", "index", "Its grid point"),
    "track_locations": Member("BD", "float?", "Its position"),
    "track_covariances": Member("BDD", "float?", "Covariance of that position"),
    "track_outside": Member("B", "float?", "The chance that it is beyond the sensors"),
    "monitor_support": Member("", "positive", "Slots behind the model that is being tested"),
    "monitor_usual": Member("52", "float", "Largest quiet statistics, by span and kind of change"),
    "monitor_pending": Member("U52", "float", "The statistics not yet learnt from, newest first"),
    "monitor_fading": Member("52", "float", "By span, a sum of squared log fades, and its weight"),
    "monitor_projections": Member(
        "V3NQ", "float", "Recent residuals, weights and fading power, on Q templates"
    ),
}
UNFINISHED = {  # all or none
    "unfinished_window": Member("NFW", "float", "The window when the refit began"),
    "unfinished_groups": Member("A", "count", "The group of each of its newest A slots"),
    "unfinished_activity": Member("GS", "float", "Each track's activity in those groups"),
    "unfinished_stop": Member("", "positive", "Slots taken by then"),
    "unfinished_urgent": Member("", "bool", "Whether the present model is known to be wrong"),
    "unfinished_alarm": Member("3", "count?", "An alarm on trial: span, known band, two-sided"),
    "unfinished_steps": Member("", "count", "Steps of the refit that have been taken"),
}
LIVING = {  # all or none
    "sample_numbers": Member(
        "a", "count", "Numbers of the slots that are kept for a search for sites"
    ),
    "sample_slots": Member("NFb", "float", "The readings of those that are not in the window"),
    "search_schedule": Member(
        "4", "count", "First valid slot, last move, last search, and least pause before the next"
    ),
    "usual_surprise": Member("", "float?", "Most deviance of a known slot, if sites are followed"),
    "surprised": Member("", "bool", "Whether a slot has exceeded it since the last search"),
    "retired_ids": Member("c", "count", "Sources that are no longer read, but may come back"),
    "retired_gains": Member("Nc", "float", "Their power at each sensor"),
    "retired_spectra": Member("Fc", "float", "Their spectra"),
}
CHANNEL = {
    "sensors": Member("ND", "finite", "Positions of the receivers"),
    "eta": Member("", "float", "Path-loss exponent"),
    "min_distance": Member("", "float", "Shorter distances count as this one"),
    "n_bins": Member("", "positive", "Bins in the survey"),
    "sensor_gains": Member("N", "float", "Power from the survey's transmitter at unit distance"),
    "noise_floor": Member("N", "float", "Power in a bin without the transmitter"),
    "floor_errors": Member("N", "float", "Scatter of that"),
    "reliability": Member("N", "float", "Share of a receiver's variance that is predicted"),
    "variances": Member("N", "float", "Variance of a log gain near the surveyed places"),
    "field_variances": Member("N", "float", "What is added to it far from them"),
    "anchors": Member("KD", "finite", "Places from which the shadowing is kriged"),
    "field_weights": Member("NK", "float", "Kriging coefficients"),
    "shadowing_range": Member("", "float", "Distance over which the correlation falls to 1 / e"),
    "detection": Member("N3", "finite?", "Sensitivity, width and loss; if absent, 0, 1 and 0"),
    "correlations": Member("NN", "finite?", "Of the log gains' errors; if absent, the identity"),
}
LOCATOR = {  # levels are in dB, and all but `sensors` is in the sensors' own axes
    "sensors": Member("ND", "finite", "Positions of the receivers"),
    "origin": Member("D", "finite", "Of the sensors' own axes"),
    "axes": Member("DD", "finite", "Their directions, by columns"),
    "noise_levels": Member("N", "float", "Taken off each reading; -inf if there is none"),
    "limits": Member("N", "finite", "Readings under these are only known to be weak"),
    "offsets": Member("N", "finite", "What the floors say of the gains"),
    "gaps_tell": Member("", "bool", "Whether gaps follow the level"),
    "receivers": Member(
        "4N", "finite", "Gain, scale of the scatter, depth of the sensitivity, loss"
    ),
    "path_loss": Member("5", "finite", "Eta, height, skew, spread of the power, unit distance"),
    "places": Member("PD", "finite", "Centres of the boxes that are tried"),
    "place_sides": Member("PD", "finite", "Their sides"),
    "place_prior": Member("P", "finite", "The chance of each beforehand"),
    "place_outside": Member("P", "bool", "Whether it is beyond the sensors"),
    "place_scales": Member("P", "finite", "Factor on the scatter there"),
    "place_shadowing": Member("PN", "finite?", "Each receiver's shadowing there, if surveyed"),
    "kept_readings": Member("TN", "float", "Kept to learn from; NaN is not heard, inf is off"),
    "kept_positions": Member("TD", "float", "Their positions, or NaN"),
    "n_new": Member("", "count", "Of those, how many came after the last learning"),
}
_AS_IN_A_MAP = ("map_counts", "map_weights", "map_etas", "map_heights", "map_log_powers")
SOURCE_MAPS = {
    "source_ids": FIT["source_ids"],
    "locations": Member("RD", "finite", "Each source's position"),
    "location_covariances": Member("RDD", "float", "Covariance of that position"),
    "outside": Member("R", "float", "The chance that it is beyond the sensors"),
    "min_distances": Member("R", "finite", "Its `min_distance`"),
    "shadowings": Member("R4", "finite", "Its `shadowing` and `smoothness`"),
    "map_places": Member("KD", "finite", "Coordinates of the places"),
    **{name: MAP[name] for name in _AS_IN_A_MAP},
    "kriged_counts": Member("R", "count", "Sensors from which each is kriged; they sum to X"),
    "kriged_sensors": Member("XD", "finite", "Their positions"),
    "kriged_coefficients": Member("X", "finite", "Their coefficients, averaged over the places"),
}


def _another_map(prefix: str, sources_places_entries: str) -> dict[str, Member]:
    axes = str.maketrans("RKX", sources_places_entries)
    return {prefix + name: m._replace(axes=m.axes.translate(axes)) for name, m in MAP.items()}


MEMBERS = {
    "batch": FIT | MAP,
    "stream": FIT | MAP | STREAM | _another_map("track_", "BMZ"),
    "channel": CHANNEL,
    "locator": LOCATOR,
    "maps": SOURCE_MAPS,
}
POSTERIOR = _another_map("posterior_", "RLY")  # all or none: only the paper's solver has them

_DTYPES: dict[str, Any] = {"float": float, "finite": float, "bool": bool}
_DTYPES |= dict.fromkeys(("count", "positive", "index"), np.int64)
_NEVER_EMPTY = frozenset("NFTPDWAG")


def require(condition: Any, complaint: str) -> None:
    """Refuse the file unless `condition` holds."""
    if not condition:
        raise ValueError(complaint)


def as_arrays(kind: str, values: dict[str, Any]) -> dict[str, np.ndarray]:
    """Give each value its member's type, and leave out those that are None."""
    arrays, members = {}, MEMBERS[kind] | POSTERIOR | UNFINISHED | LIVING
    for name, value in values.items():
        if value is not None:
            array, dtype = np.asarray(value), _DTYPES[members[name].type.rstrip("?")]
            if array.dtype.kind != np.dtype(dtype).kind:
                array = array.astype(dtype)
            # Memory order decides the order of sums, and so the last bits of later results.
            arrays[name] = array if array.flags.forc else array.copy(order="K")
    return arrays


def checked(kind: str, arrays: dict[str, np.ndarray]) -> SimpleNamespace:
    """Return every member by name: an array, a Python scalar, or None if it is absent."""
    members = MEMBERS[kind]
    if kind in ("batch", "stream") and arrays.keys() & POSTERIOR.keys():
        members = members | POSTERIOR
    for group in (UNFINISHED, LIVING) if kind == "stream" else ():
        if arrays.keys() & group.keys():
            members = members | group
    unknown = sorted(arrays.keys() - members.keys())
    require(not unknown, f"it has unknown arrays: {unknown[:5]}")
    values: dict[str, Any] = dict.fromkeys(members)
    sizes: dict[str, int] = {}
    for name, member in members.items():
        require(name in arrays or member.type.endswith("?"), f"{name} is missing")
        if name in arrays:
            check_array(name, arrays[name], member.axes, member.type.rstrip("?"), sizes)
            values[name] = arrays[name] if member.axes else arrays[name].item()
    require(sizes.get("D", 2) in (2, 3), "positions are not in 2-D or 3-D")
    return SimpleNamespace(**values)


def check_array(name: str, array: np.ndarray, axes: str, type_: str, sizes: dict[str, int]) -> None:
    """Check an array's type, shape and entries. `sizes` collects the axes seen so far."""
    right_type = array.dtype.kind == np.dtype(_DTYPES[type_]).kind
    require(right_type, f"{name} has the wrong type, {array.dtype}")
    require(array.ndim == len(axes), f"{name} has shape {array.shape}, not ({', '.join(axes)})")
    for axis, size in zip(axes, array.shape, strict=True):
        check_size(name, axis, size, sizes)
    if type_ == "finite":
        require(np.isfinite(array).all(), f"{name} is not finite")
    elif array.dtype.kind == "i":
        least, end = int(type_ == "positive"), sizes.get("P", 0) if type_ == "index" else np.inf
        require(((array >= least) & (array < end)).all(), f"{name} is out of range")


def check_size(name: str, axis: str, size: int, sizes: dict[str, int]) -> None:
    """Require an axis to have the size that it had before."""
    due = int(axis) if axis.isdigit() else sizes.setdefault(axis, size)
    require(size == due, f"{name} has size {size} on axis {axis}, where {due} is due")
    require(size or axis not in _NEVER_EMPTY, f"{name} is empty on axis {axis}")
