"""`SourceMaps` as the members of a file, and back."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from sktensorcart.estimators.source_map import SourceMap
from sktensorcart.estimators.source_maps import SourceMaps, gains_of
from sktensorcart.persistence.members import require
from sktensorcart.propagation.field import SourceField
from sktensorcart.propagation.shadowing import BY_SMOOTHNESS

_BY_PLACE = {
    "map_places": "places",
    "map_weights": "weights",
    "map_etas": "eta",
    "map_log_powers": "log_power",
    "map_heights": "heights",
}


def flatten_maps(maps: SourceMaps) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return each member's value, and the manifest's sets of parameters."""
    gains = gains_of(maps)
    fields = [each.field for each in gains]
    values = {
        "source_ids": maps.source_ids_,
        "locations": maps.locations_,
        "location_covariances": maps.location_covariances_,
        "outside": maps.outside_,
        "min_distances": [each.min_distance for each in gains],
        "shadowings": [(*each.shadowing, each.shadowing.smoothness) for each in gains],
        "map_counts": [len(field.weights) for field in fields],
        "kriged_counts": [len(each.sensors) for each in gains],
        "kriged_sensors": np.vstack([each.sensors for each in gains]),
        "kriged_coefficients": np.concatenate([x.coefficients @ x.weights for x in fields]),
    }
    for name, part in _BY_PLACE.items():
        values[name] = np.concatenate([getattr(field, part) for field in fields])
    return values, {"columns": {"names": maps.names_}}


def rebuild_maps(file: SimpleNamespace, parameters: dict[str, dict[str, Any]]) -> SourceMaps:
    """Return the maps, if the members agree with each other."""
    names, count = parameters["columns"].get("names"), len(file.source_ids)
    named = isinstance(names, list) and all(isinstance(name, str) for name in names)
    require(named and len(names or ()) == count > 0, "its names are wrong")
    by_place = _parted(file.map_counts, len(file.map_weights), "map_counts")
    by_sensor = _parted(file.kriged_counts, len(file.kriged_sensors), "kriged_counts")
    gains = []
    for r, (places, kriged) in enumerate(zip(by_place, by_sensor, strict=True)):
        std_db, reach, nugget, smoothness = file.shadowings[r].tolist()
        require(smoothness in BY_SMOOTHNESS and reach > 0, "shadowings is out of range")
        own = {part: getattr(file, name)[places] for name, part in _BY_PLACE.items()}
        mean = file.kriged_coefficients[kriged]
        # Only the mean over the places is stored, which is all that a map of power needs.
        coefficients = np.broadcast_to(mean[:, None], (len(mean), len(own["weights"])))
        field = SourceField(
            **own,
            sensors=np.arange(len(mean)),
            coefficients=coefficients,
            precision=np.zeros((0, 0)),
        )
        shadowing = BY_SMOOTHNESS[smoothness](std_db, reach, nugget)
        sensors, clip = file.kriged_sensors[kriged], float(file.min_distances[r])
        gains.append(SourceMap(field, sensors, shadowing, clip))
    where = file.locations, file.location_covariances, file.outside
    return SourceMaps(list(names or ()), file.source_ids, *where, gains)


def _parted(counts: np.ndarray, total: int, name: str) -> list[slice]:
    require(sum(counts.tolist()) == total, f"{name} does not sum to {total}")
    return list(map(slice, np.cumsum(counts) - counts, np.cumsum(counts)))
