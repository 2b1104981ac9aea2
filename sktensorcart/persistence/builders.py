"""Rebuild the objects whose constructors do not take their whole state, and cross-check them.

Each function takes a record's values, by attribute.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any

from sktensorcart.channel.field import SourceField
from sktensorcart.channel.links import Links
from sktensorcart.channel.mapping import GainMap
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import _HISTORY, OnlineCartographer
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.monitor import Monitor
from sktensorcart.solvers.stream.window import Window

Values = dict[str, Any]


def links(values: Values) -> Links:
    """Rebuild the geometry."""
    built = Links(**values)
    places = [part for part in (built.sensors, built.grid) if part is not None]
    _require(built.table is not None or len(places) == 2, "links lack both a table and positions")
    _require(all(part.shape[1] in (2, 3) for part in places), "positions are not in 2-D or 3-D")
    return built


def gain_map(values: Values) -> GainMap:
    """Rebuild a map."""
    built = GainMap(**values)
    _check_places(built.fields, built.links)
    return built


def follower(values: Values) -> Follower:
    """Rebuild a follower; its constructor makes the search's caches afresh."""
    geometry = values.pop("search.links")
    _check_places((track.location.field for track in values["tracks"]), geometry)
    return _assign(Follower(geometry, values.pop("settings"), values.pop("lambda_p")), values)


def monitor(values: Values) -> Monitor:
    """Rebuild the change tests."""
    built = Monitor()
    _require(values["n_known"] < values["templates"].shape[1], "the monitor lacks templates")
    for name in ("pending", "projections"):
        _fill(getattr(built, name), values.pop(name), name)
    return _assign(built, values)


def window(values: Values) -> Window:
    """Rebuild a window."""
    built = Window(values.pop("follower"), values.pop("threshold"), values.pop("slots.maxlen"))
    _fill(built.slots, values.pop("slots"), "slots")
    _assign(built, values)
    in_order = built.first >= 0 and max(built.fresh, built.last_event) < built.n_seen
    _require(in_order, "the window's slot numbers disagree")
    return built


def batch(values: Values) -> StructuredCPCartographer:
    """Rebuild the batch estimator."""
    _check_gains(values["_gamma_m"], values["_result"].gain_map.links)
    return _assign(StructuredCPCartographer(), values)


def stream(values: Values) -> OnlineCartographer:
    """Rebuild the streaming estimator."""
    _check_gains(values["_gamma_m"], values["_window"].follower.search.links)
    for name in ("_sizes", "_residuals", "_cuts"):
        values[name] = deque(values[name][-_HISTORY:].tolist(), maxlen=_HISTORY)
    values["_result"] = values.pop("_fitted")
    return _assign(OnlineCartographer(), values)


def _assign(target: Any, values: Values) -> Any:
    for name, value in values.items():
        setattr(target, name, value)
    return target


def _fill(queue: deque[Any], items: list[Any], name: str) -> None:
    queue.extend(items)
    _require(len(queue) == len(items), f"{name} has {len(items)} entries, over {queue.maxlen}")


def _check_places(fields: Iterable[SourceField], geometry: Links) -> None:
    n_axes = 2 if geometry.table is None else 1
    _require(all(field.places.ndim == n_axes for field in fields), "places do not suit the links")


def _check_gains(gamma_m: Any, geometry: Links) -> None:
    _require(gamma_m is not None or geometry.table is None, "links have a table but no gamma_m")


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)
