"""Put the axes of an xarray DataArray in order by their names."""

import re
from typing import Any

SENSOR, BIN, SLOT = "sensor", "frequency", "time"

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


def _role(array: Any, dim: Any) -> str | None:
    if dim in array.coords and array.coords[dim].dtype.kind in "Mm":
        return SLOT
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(dim)).lower()))
    words |= {word.removesuffix("s") for word in words}
    # A time bin is a slot, and a receiver's frequency is a frequency.
    return next((role for role in (SLOT, BIN, SENSOR) if words & set(_WORDS[role].split())), None)
