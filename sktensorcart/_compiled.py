"""Mark inner loops, which Numba compiles when they are first used.

Numba keeps the machine code on disk until the file of a loop changes. It does not notice a change
to another file, so a loop calls only helpers of its own file, and is passed others' constants.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from importlib import import_module
from inspect import signature
from threading import Lock
from typing import Annotated, Any, ClassVar, TypeVar, cast, get_args, get_origin

import numpy as np

from sktensorcart._assistant import Assistant, can_be_assisted, serve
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
# Every fit needs nearly all the loops of these modules and packages. It starts on the separation,
# so the assistant starts elsewhere.
_OF_EVERY_FIT = (
    "sktensorcart.locating",
    "sktensorcart.propagation",
    "sktensorcart.solvers.sites.stepwise",
    "sktensorcart.solvers.separation",
)
_WORTH_ASSISTING = 8  # loops; a second process starts in the time of about four


class _Loop:
    assistant: ClassVar[Assistant | None] = None
    may_start_assistant: ClassVar[bool] = True

    def __init__(self, source: Callable[..., Any]) -> None:
        self.source = source
        self.name = f"{source.__module__}:{source.__qualname__}"
        self.package = source.__module__.rpartition(".")[0]
        self.machine_code: Any = None
        self.hints = [each.annotation for each in signature(source).parameters.values()]

    def compile(self) -> Any:
        from sktensorcart import _jit  # Numba itself is slow to import

        with _COMPILING:
            while _NEW_HELPERS:
                _jit.allow_calls_to(_NEW_HELPERS[0])
                del _NEW_HELPERS[0]  # only now, or Ctrl-C would lose it for the session
            if _Loop.assistant is not None:
                _Loop.assistant.claim(self.name)
            if not self._load():
                self._share_the_others()
                self.machine_code = _jit.compile_and_store(self.source, self.hints)
        return self.machine_code

    def _load(self) -> bool:
        from sktensorcart import _jit

        self.machine_code = self.machine_code or _jit.load(self.source, self.hints)
        return self.machine_code is not None

    def _share_the_others(self) -> None:
        """Start the assistant, once, on the other loops that a fit is going to need."""
        from sktensorcart import _jit

        needed = [
            loop
            for each in _OF_EVERY_FIT
            for loop in _LOOPS
            if each in (loop.package, loop.source.__module__)
        ]
        if not _Loop.may_start_assistant or self not in needed:
            return
        _Loop.may_start_assistant = False
        with suppress(Exception):  # as where no thread can be started
            if can_be_assisted() and _jit.can_store(self.source):
                names = [loop.name for loop in needed if loop is not self and not loop._load()]
                if len(names) >= _WORTH_ASSISTING:
                    _Loop.assistant = Assistant(names, _jit.store_variables())
                    _Loop.assistant.start()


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
        if loop.machine_code is None and loop.package in packages:
            loop.compile()


def assist() -> None:
    """Import the modules and store the loops that the parent of this process asks for."""

    def prepare(name: str) -> None:
        import_module("sktensorcart._jit")
        import_module(name.partition(":")[0])
        for loop in _LOOPS:
            if loop.name == name:
                loop.compile()

    _Loop.may_start_assistant = False
    serve(prepare)


def compile_loops() -> None:
    """Compile and store all the inner loops now, so that no later fit or process waits for them.

    Otherwise each is compiled when it is first used. Call this when building a container image, or
    before timing a fit.
    """
    import_module("sktensorcart.solvers.solve")
    import_module("sktensorcart.estimators.locator")
    for loop in _LOOPS:
        loop.compile()
