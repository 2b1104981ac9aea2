"""Read an xarray DataArray: the order of its axes by their names, and its sensors' positions."""

import re
from typing import Any

import numpy as np

from sktensorcart._typing import Array

SENSOR, BIN, SLOT = "sensor", "frequency", "time"
POWER_UNIT = "linear, as read (mW for dBm)"

_WORDS = {
    SENSOR: "sensor receiver rx station node gateway antenna device site",
    BIN: "frequency frequencies freq f bin subcarrier hz khz mhz ghz",
    SLOT: "time t slot timestamp datetime date epoch sweep snapshot frame",
}


def is_labelled(array: Any) -> bool:
    """Tell a DataArray without importing xarray."""
    return hasattr(array, "dims") and hasattr(array, "data")


def in_named_order(array: Any, name: str, order: tuple[str, ...] = (SENSOR, BIN, SLOT)) -> Any:
    """Return a DataArray's values with their axes in `order`, which ends with the optional axis.

    Axes whose names say nothing keep their places, or take the one role that is left.
    """
    dims, values = array.dims, array.data
    roles = [_role(array, dim) for dim in dims]
    named = [role for role in roles if role]
    if len(dims) not in (2, 3) or all(
        r in (None, due) for r, due in zip(roles, order, strict=False)
    ):
        return values
    left = [role for role in order if role not in named]
    if len(dims) == 2:  # sensors are always there, and so are a table's slots
        left = [role for role in left if role in (SENSOR, order[0])]
    roles = [role or next(iter(left), None) for role in roles]
    if len(set(roles) - {None}) < len(roles) or not {SENSOR, order[0]} <= set(roles):
        raise ValueError(
            f"{name} has the dimensions {dims}, which do not show which axis is which. Rename "
            f"them to {order} with {name}.rename, or pass {name}.data with its axes in that order."
        )
    values = values.transpose([roles.index(role) for role in order if role in roles])
    return values[:, None] if order[1] not in roles else values


def position_coordinates(sensors: Array) -> dict[str, Any]:
    """Return the coordinates x, y and perhaps z, for positions ``(N, d)`` in metres."""
    columns = zip("xyz", np.array(sensors).T, strict=False)
    return {name: (SENSOR, column, {"units": "m"}) for name, column in columns}


def own_sensors(Y: Any, gamma_m: Any, sensors: Any) -> Any:
    """Return `sensors`; or, if no geometry is given, the positions in metres that `Y` carries."""
    if gamma_m is not None or sensors is not None or not is_labelled(Y):
        return sensors
    found = [Y.coords[name] for name in "xyz" if name in Y.coords]
    usable = [each.name for each in found if each.ndim == 1 and each.attrs.get("units") == "m"]
    if usable[:2] != ["x", "y"] or len(usable) < len(found):
        return None
    return np.column_stack([each.data for each in found])


def sensor_names(Y: Any) -> list[str] | None:
    """Return the labels of a DataArray's sensors, if they tell them apart."""
    if not is_labelled(Y) or (dim := _sensor_dim(Y)) not in Y.coords:
        return None
    names = list(map(str, Y.coords[dim].values))
    return names if len(set(names)) == len(names) else None


def in_fitted_order(Y: Any, fitted: list[str] | None) -> Any:
    """Put a DataArray's sensors in the order of those of the fit, if both have labels."""
    if fitted is None or (names := sensor_names(Y)) is None or names == fitted:
        return Y
    if odd := sorted(set(names) ^ set(fitted)):
        raise ValueError(
            f"The sensors of Y differ from those of the fit in {odd[:5]}. Give the same, with NaN "
            "for one that is absent: Y.reindex does that."
        )
    rows = {name: row for row, name in enumerate(names)}
    return Y.isel({_sensor_dim(Y): [rows[name] for name in fitted]})


def _sensor_dim(Y: Any) -> Any:
    roles = {dim: _role(Y, dim) for dim in Y.dims}
    return next((d for wanted in (SENSOR, None) for d in Y.dims if roles[d] == wanted), None)


def _role(array: Any, dim: Any) -> str | None:
    if dim in array.coords and array.coords[dim].dtype.kind in "Mm":
        return SLOT
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(dim)).lower()))
    words |= {word.removesuffix("s") for word in words}
    # A time bin is a slot, and a receiver's frequency is a frequency.
    return next((role for role in (SLOT, BIN, SENSOR) if words & set(_WORDS[role].split())), None)
