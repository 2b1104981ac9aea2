"""The kinds of field in the schema: how each is written, and how it is checked when read."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Protocol

import numpy as np


class Store:
    """The arrays of one file, with the sizes that its fields have shown so far."""

    def __init__(self, arrays: dict[str, np.ndarray] | None = None) -> None:
        self.arrays = arrays or {}
        self.sizes: dict[str, int] = {}
        self.local_sizes: dict[str, int] = {}
        self.trail: list[str] = []
        self._added: dict[int, tuple[np.ndarray, str]] = {}
        self._ranges: dict[int, tuple[Any, Any]] = {}

    def add(self, array: np.ndarray) -> str:
        """Store an array, once however many fields share it, and return its name."""
        if id(array) not in self._added:
            name = f"a{len(self.arrays)}"
            # Memory order decides the order of sums, and so the last bits of later results.
            contiguous = array.flags.c_contiguous or array.flags.f_contiguous
            self.arrays[name] = array if contiguous else np.array(array, order="K")
            self._added[id(array)] = array, name  # held, so that its id is not reused
        return self._added[id(array)][1]

    def get(self, name: Any) -> np.ndarray:
        """Return the array that a field names."""
        self.require(isinstance(name, str) and name in self.arrays, "names no array in the file")
        return self.arrays[name]

    def range_of(self, array: np.ndarray) -> tuple[Any, Any]:
        """Return the least and greatest entry, reading an array once however often it is named."""
        if id(array) not in self._ranges:
            self._ranges[id(array)] = array.min(), array.max()
        return self._ranges[id(array)]

    def require(self, condition: Any, complaint: str) -> None:
        """Refuse the present field unless `condition` holds."""
        if not condition:
            raise ValueError(f"{'.'.join(self.trail) or 'the model'} {complaint}")

    def match(self, axis: str, size: int) -> None:
        """Require an axis to have one size: in the file if upper case, else in the record."""
        sizes = self.sizes if axis.isupper() else self.local_sizes
        expected = int(axis) if axis.isdigit() else sizes.setdefault(axis, size)
        self.require(size == expected, f"has size {size} on axis {axis}, where {expected} is due")
        self.require(size or axis not in _NEVER_EMPTY, f"is empty on axis {axis}")

    @contextmanager
    def inside(self, name: str) -> Iterator[None]:
        """Name a field in the errors raised meanwhile."""
        self.trail.append(name)
        yield
        self.trail.pop()


_NEVER_EMPTY = frozenset("NFTPD")


class Kind(Protocol):
    """A way to turn a value into JSON and arrays, and back."""

    def write(self, value: Any, store: Store) -> Any:
        """Return the value's JSON, adding its arrays to `store`."""

    def read(self, node: Any, store: Store) -> Any:
        """Check the JSON, and return its value."""


class Real:
    """A float. JSON has no infinity or NaN, so those are words."""

    def write(self, value: Any, store: Store) -> Any:
        """Return a number or a word."""
        return float(value) if math.isfinite(value) else str(float(value))

    def read(self, node: Any, store: Store) -> Any:
        """Return a float."""
        store.require(
            type(node) in (int, float) or node in ("inf", "-inf", "nan"), "is not a number"
        )
        return float(node)


@dataclass(frozen=True)
class Count:
    """An integer of at least `least`, and under the size of the axis `below`."""

    least: int = 0
    below: str | None = None

    def write(self, value: Any, store: Store) -> Any:
        """Return a plain integer."""
        return int(value)

    def read(self, node: Any, store: Store) -> Any:
        """Return the integer, if it is in range."""
        store.require(type(node) is int and node >= self.least, f"is no integer >= {self.least}")
        store.require(not self.below or node < store.sizes.get(self.below, 0), "is out of range")
        return node


@dataclass(frozen=True)
class Choice:
    """One of a few values, each with a fixed spelling in the file."""

    options: Mapping[Any, Any]

    def write(self, value: Any, store: Store) -> Any:
        """Return the value's spelling."""
        spellings = [word for word, option in self.options.items() if option == value]
        store.require(spellings, f"is {value!r}, which the format cannot hold")
        return spellings[0]

    def read(self, node: Any, store: Store) -> Any:
        """Return the value that is spelt so."""
        known = isinstance(node, str | bool) and node in self.options
        store.require(known, f"is not one of {list(self.options)}")
        return self.options[node]


@dataclass(frozen=True)
class Numbers:
    """An array with a character for each of its `axes`, of floats, integers or booleans."""

    axes: str
    dtype_kind: str = "f"
    finite: bool = False
    below: str | None = None  # the axis that its entries index

    def write(self, value: Any, store: Store) -> Any:
        """Return the array's name."""
        array = np.asarray(value)
        return store.add(array.astype(np.int64, copy=False) if self.dtype_kind == "i" else array)

    def read(self, node: Any, store: Store) -> Any:
        """Return the array, if its type, shape and entries are as declared."""
        array = store.get(node)
        store.require(array.dtype.kind == self.dtype_kind, f"has the wrong type, {array.dtype}")
        store.require(
            array.ndim == len(self.axes), f"has shape {array.shape}, not ({', '.join(self.axes)})"
        )
        for axis, size in zip(self.axes, array.shape, strict=True):
            store.match(axis, size)
        if self.finite and array.size:
            store.require(np.isfinite(store.range_of(array)).all(), "is not finite")
        if self.below and array.size:
            low, high = store.range_of(array)
            store.require(low >= 0 and high < store.sizes.get(self.below, 0), "is out of range")
        return array


class Places:
    """Coordinates ``(s, D)``; or, in a file whose links have a table, its columns ``(s,)``."""

    def write(self, value: Any, store: Store) -> Any:
        """Return the array's name."""
        return store.add(value)

    def read(self, node: Any, store: Store) -> Any:
        """Return either sort of array."""
        columns = store.get(node).ndim == 1
        return (Numbers("s", "i", below="P") if columns else Numbers("sD")).read(node, store)


@dataclass(frozen=True)
class Maybe:
    """A value or null."""

    kind: Kind

    def write(self, value: Any, store: Store) -> Any:
        """Return null or the value's JSON."""
        return None if value is None else self.kind.write(value, store)

    def read(self, node: Any, store: Store) -> Any:
        """Return None or the value."""
        return None if node is None else self.kind.read(node, store)


@dataclass(frozen=True)
class Apart:
    """A value within which an upper-case `axis` has a size of its own."""

    kind: Kind
    axis: str

    def write(self, value: Any, store: Store) -> Any:
        """Return the value's JSON."""
        return self.kind.write(value, store)

    def read(self, node: Any, store: Store) -> Any:
        """Return the value."""
        outer = store.sizes.pop(self.axis)
        value = self.kind.read(node, store)
        store.sizes[self.axis] = outer
        return value


@dataclass(frozen=True)
class Many:
    """A list of values of one kind, whose length is the size of an `axis`."""

    kind: Kind
    axis: str
    container: Callable[[Any], Any] = list

    def write(self, value: Any, store: Store) -> Any:
        """Return a list."""
        return [self.kind.write(item, store) for item in value]

    def read(self, node: Any, store: Store) -> Any:
        """Return the values in their container."""
        store.require(isinstance(node, list), "is not a list")
        store.match(self.axis, len(node))
        return self.container([self.kind.read(item, store) for item in node])


@dataclass(frozen=True)
class Record:
    """Named fields, and the class that holds them in this release.

    Attributes
    ----------
    cls : type
    fields : dict
        From each name in the file to its kind, in the order of reading.
    attributes : dict
        From a name in the file to the attribute that holds it, where the two differ.
    unstored : tuple of str
        Attributes of `cls` that are caches or callbacks.
    build : callable, optional
        Makes the object from a dict by attribute. By default, ``cls(**values)``.
    """

    cls: type
    fields: dict[str, Kind]
    attributes: dict[str, str] = field(default_factory=dict)
    unstored: tuple[str, ...] = ()
    build: Callable[[dict[str, Any]], Any] | None = None

    def attribute(self, name: str) -> str:
        """Return the attribute, perhaps dotted, that holds a field."""
        return self.attributes.get(name, name)

    def write(self, value: Any, store: Store) -> Any:
        """Return a JSON object."""
        node = {}
        for name, kind in self.fields.items():
            with store.inside(name):
                node[name] = kind.write(attrgetter(self.attribute(name))(value), store)
        return node

    def read(self, node: Any, store: Store) -> Any:
        """Return an instance of the class."""
        store.require(isinstance(node, dict), "is not a record")
        odd = sorted(node.keys() ^ self.fields.keys())
        store.require(not odd, f"has missing or unknown fields: {odd[:5]}")
        outer, store.local_sizes = store.local_sizes, {}
        values = {}
        for name, kind in self.fields.items():
            with store.inside(name):
                values[self.attribute(name)] = kind.read(node[name], store)
        store.local_sizes = outer
        return self.cls(**values) if self.build is None else self.build(values)
