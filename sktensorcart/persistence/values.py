"""Constructor parameters, which keep the type that the user gave them."""

import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktensorcart.persistence.kinds import Real, Store

_GENERATORS: dict[str, Any] = {
    "MT19937": np.random.MT19937,
    "PCG64": np.random.PCG64,
    "PCG64DXSM": np.random.PCG64DXSM,
    "Philox": np.random.Philox,
    "SFC64": np.random.SFC64,
}


class Value:
    """Null, a boolean, an integer or a string as itself; anything else as ``{tag: content}``."""

    def write(self, value: Any, store: Store) -> Any:
        """Return the value's JSON."""
        if value is None or type(value) in (bool, int) or isinstance(value, str):
            return value
        if isinstance(value, np.generic):
            return {"scalar": store.add(_numeric(value, store))}
        if isinstance(value, numbers.Integral):
            return int(value)
        if isinstance(value, numbers.Real):
            return {"real": Real().write(value, store)}
        if isinstance(value, list | tuple):
            tag = "list" if isinstance(value, list) else "tuple"
            return {tag: [self.write(item, store) for item in value]}
        if isinstance(value, np.random.RandomState):
            return {"random_state": self.write(value.get_state(legacy=False), store)}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"mapping": {key: self.write(item, store) for key, item in value.items()}}
        return {"array": store.add(_numeric(value, store))}

    def read(self, node: Any, store: Store) -> Any:
        """Return the value."""
        if node is None or isinstance(node, int | str):
            return node
        store.require(isinstance(node, dict) and len(node) == 1, "is not a parameter's value")
        match next(iter(node.items())):
            case "real", content:
                return Real().read(content, store)
            case "scalar", name:
                return store.get(name).reshape(())[()]
            case "array", name:
                return store.get(name)
            case "list", list(items):
                return [self.read(item, store) for item in items]
            case "tuple", list(items):
                return tuple(self.read(item, store) for item in items)
            case "mapping", dict(items):
                return {key: self.read(item, store) for key, item in items.items()}
            case "random_state", state:
                return _random_state(self.read(state, store), store)
        return store.require(False, "is not a parameter's value")


@dataclass(frozen=True)
class Snapshot:
    """Some of the parameters called `names`, each held as an array for comparison."""

    names: Collection[str]

    def write(self, value: Any, store: Store) -> Any:
        """Return a JSON object of values."""
        return {
            name: Value().write(array if array.ndim else array.item(), store)
            for name, array in value.items()
        }

    def read(self, node: Any, store: Store) -> Any:
        """Return a dict of arrays."""
        known = isinstance(node, dict) and all(name in self.names for name in node)
        store.require(known, "is not a record of parameters")
        values = {name: Value().read(item, store) for name, item in node.items()}
        # A list could name one array many times, and so outgrow the file.
        store.require(not any(isinstance(v, list | tuple) for v in values.values()), "has a list")
        return {name: np.asarray(value) for name, value in values.items()}


def _numeric(value: Any, store: Store) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        array = array.astype(float)
    store.require(
        array.dtype.kind in "biuf",
        f"is a {type(value).__name__}, but only numbers, strings, numeric arrays and a "
        "RandomState can be stored",
    )
    return array


def _random_state(state: Any, store: Store) -> np.random.RandomState:
    known = isinstance(state, dict) and state.get("bit_generator") in _GENERATORS
    store.require(known, "is not the state of one of NumPy's generators")
    # NumPy uses these positions unchecked.
    in_range = 0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4
    store.require(in_range, "has a position outside its buffer")
    generator = np.random.RandomState(_GENERATORS[state["bit_generator"]](0))
    generator.set_state(state)
    return generator
