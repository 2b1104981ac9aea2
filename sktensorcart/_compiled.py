"""Mark inner loops, which Numba compiles when they are first used.

Numba keeps the machine code on disk until the file of a loop changes. It does not notice a change
to another file, so a loop calls only helpers of its own file, and is passed others' constants.
"""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from inspect import signature
from threading import Lock
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import numpy as np

from sktensorcart._typing import Array, Indices, Mask

Function = TypeVar("Function", bound=Callable[..., Any])

Vector = Annotated[Array, np.float64, 1]
Matrix = Annotated[Array, np.float64, 2]
Cube = Annotated[Array, np.float64, 3]
Singles = Annotated[Array, np.float32, 2]
Positions = Annotated[Indices, np.intp, 1]
Flags = Annotated[Mask, np.bool_, 1]
FlagMatrix = Annotated[Mask, np.bool_, 2]
IndexMatrix = Annotated[Indices, np.intp, 2]
# A loop writes to these, so they must be of this type and in C order already. Large results are
# passed in, as NumPy's memory comes in larger pages than Numba's.
OutMatrix = Annotated[Array, np.float64, 2, "written"]
OutCube = Annotated[Array, np.float64, 3, "written"]
OutSingles = Annotated[Array, np.float32, 3, "written"]
OutFlags = Annotated[Mask, np.bool_, 3, "written"]

_LOOPS: list["_Loop"] = []
_NEW_HELPERS: list[Callable[..., Any]] = []  # of which Numba has not been told yet
_COMPILING = Lock()


class _Loop:
    def __init__(self, source: Callable[..., Any]) -> None:
        self.source = source
        self.machine_code: Any = None
        self.hints = [each.annotation for each in signature(source).parameters.values()]

    def compile(self) -> Any:
        from sktensorcart import _jit  # Numba itself is slow to import

        with _COMPILING:
            while _NEW_HELPERS:
                _jit.allow_calls_to(_NEW_HELPERS[0])
                del _NEW_HELPERS[0]  # only now, or Ctrl-C would lose it for the session
            if self.machine_code is None:
                self.machine_code = _jit.load_or_compile(self.source, self.hints)
        return self.machine_code


def compiled(function: Function) -> Function:
    """Compile a function, at its first call, for the types that its arguments are annotated with.

    Arrays are converted to that type in C order, and cannot be written to. Their shapes are not
    checked, and nor are indices: the caller answers for both.
    """
    _LOOPS.append(loop := _Loop(function))
    inputs = [
        (place, np.dtype(get_args(hint)[1]))
        for place, hint in enumerate(loop.hints)
        if get_origin(hint) is Annotated and "written" not in get_args(hint)
    ]

    @wraps(function)
    def converting(*arguments: Any) -> Any:
        converted = list(arguments)
        for place, dtype in inputs:
            converted[place] = np.ascontiguousarray(converted[place], dtype)
        return (loop.machine_code or loop.compile())(*converted)

    return cast(Function, converting)


def helper(function: Function) -> Function:
    """Let compiled loops call a function."""
    _NEW_HELPERS.append(function)
    return function


def warm_up(*packages: str) -> None:
    """Get ready the loops of these packages' own modules, as far as they have been imported."""
    for loop in _LOOPS:
        if loop.machine_code is None and loop.source.__module__.rpartition(".")[0] in packages:
            loop.compile()


def compile_loops() -> None:
    """Compile and store all the inner loops now, so that no later fit or process waits for them.

    Otherwise each is compiled when it is first used. Call this when building a container image, or
    before timing a fit.
    """
    import_module("sktensorcart.solvers.solve")
    import_module("sktensorcart.estimators.locator")
    for loop in _LOOPS:
        loop.compile()
