"""Constructor parameters as JSON, keeping the type that the user gave them."""

import math
import numbers
from typing import Any

import numpy as np

from sktensorcart.persistence.members import require

PREFIX = "parameter_"  # of the members that hold parameters' arrays
_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def encode(name: str, value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return a value's JSON, itself or ``{tag: content}``, and add its arrays to `arrays`."""
    if value is None or type(value) in (bool, int) or isinstance(value, str):
        return value
    if isinstance(value, np.generic):
        return {"scalar": _add(name, value, arrays)}
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        # JSON has no infinity or NaN, so those are words.
        return {"real": float(value) if math.isfinite(value) else str(float(value))}
    if isinstance(value, list | tuple):
        tag = "list" if isinstance(value, list) else "tuple"
        return {tag: [encode(name, item, arrays) for item in value]}
    if isinstance(value, np.random.RandomState):
        return {"random_state": encode(name, value.get_state(legacy=False), arrays)}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"mapping": {key: encode(name, item, arrays) for key, item in value.items()}}
    return {"array": _add(name, value, arrays)}


def decode(name: str, node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return the value that `encode` wrote."""
    if node is None or isinstance(node, int | str):
        return node
    match list(node.items()) if isinstance(node, dict) else None:
        case [("real", "inf" | "-inf" | "nan" | int() | float() as x)] if type(x) is not bool:
            return float(x)
        case [("scalar", str(member))] if member in arrays:
            return arrays[member].reshape(())[()]
        case [("array", str(member))] if member in arrays:
            return arrays[member]
        case [("list", list(items))]:
            return [decode(name, item, arrays) for item in items]
        case [("tuple", list(items))]:
            return tuple(decode(name, item, arrays) for item in items)
        case [("mapping", dict(items))]:
            return {key: decode(name, item, arrays) for key, item in items.items()}
        case [("random_state", state)]:
            return _random_state(name, decode(name, state, arrays))
    raise ValueError(f"{name} has no valid value")


def _add(name: str, value: Any, arrays: dict[str, np.ndarray]) -> str:
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        array = array.astype(float)
    require(
        array.dtype.kind in "biuf",
        f"{name} is a {type(value).__name__}, but only numbers, strings, numeric arrays and a "
        "RandomState can be stored",
    )
    member = PREFIX + (f"{name}_{len(arrays)}" if PREFIX + name in arrays else name)
    arrays[member] = array
    return member


def _random_state(name: str, state: Any) -> np.random.RandomState:
    known = isinstance(state, dict) and state.get("bit_generator") in _GENERATORS
    require(known, f"{name} is not the state of one of NumPy's generators")
    # NumPy uses these positions unchecked.
    in_range = 0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4
    require(in_range, f"{name} has a position outside its buffer")
    generator = np.random.RandomState(getattr(np.random, state["bit_generator"])(0))
    generator.set_state(state)
    return generator
