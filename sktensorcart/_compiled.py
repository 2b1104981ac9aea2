"""Compile inner loops with Numba when their module is imported, so that no fit waits for it.

Numba keeps the machine code on disk until the file of a loop changes. It does not notice a change
to another file, so a loop calls only helpers of its own file, and is passed others' constants.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, wraps
from inspect import signature
from pickle import UnpicklingError
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import numba
import numpy as np

from sktensorcart._typing import Array, Indices, Mask

Function = TypeVar("Function", bound=Callable[..., Any])

Vector = Annotated[Array, np.float64, 1]
Matrix = Annotated[Array, np.float64, 2]
Cube = Annotated[Array, np.float64, 3]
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

_SCALARS = {float: numba.float64, int: numba.intp, bool: numba.boolean}
# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their rules,
# but test `abs(x) < np.inf`: Numba's `isfinite` looks at `x - x`, which reordering can make 0.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def compiled(loop: Function) -> Function:
    """Compile a function for the types that its arguments are annotated with.

    Arrays are converted to that type in C order, and cannot be written to. Their shapes are not
    checked, and nor are indices: the caller answers for both.
    """
    hints = [each.annotation for each in signature(loop).parameters.values()]
    types = tuple(map(_numba_type, hints))
    inputs = [
        (place, np.dtype(get_args(hint)[1]))
        for place, hint in enumerate(hints)
        if get_origin(hint) is Annotated and not _is_written(hint)
    ]
    options = {"nogil": True, **_OPTIONS}
    try:
        machine_code = numba.njit([types], cache=True, **options)(loop)
    except (RuntimeError, OSError, EOFError, UnpicklingError):  # no folder, no room, or damage
        _warn_of_no_cache()
        machine_code = numba.njit([types], **options)(loop)
    # With NUMBA_DISABLE_JIT set, the loop comes back as it is.
    if machine_code is not loop and machine_code.stats.cache_misses:
        _explain_the_wait()

    @wraps(loop)
    def converting(*arguments: Any) -> Any:
        converted = list(arguments)
        for place, dtype in inputs:
            converted[place] = np.ascontiguousarray(converted[place], dtype)
        return machine_code(*converted)

    return cast(Function, converting)


def helper(function: Function) -> Function:
    """Let compiled loops call a function."""
    options = {"no_cpython_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "sktensorcart cannot store or read its compiled loops, so every import compiles them "
        "again. Set the environment variable NUMBA_CACHE_DIR to a new folder that can be written.",
        stacklevel=3,
    )


@cache
def _explain_the_wait() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("sktensorcart is compiling its inner loops for later runs...", file=sys.stderr)


def _is_written(hint: Any) -> bool:
    return "written" in get_args(hint)


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) is tuple:
        return numba.types.Tuple([_numba_type(each) for each in get_args(hint)])
    dtype, n_axes = get_args(hint)[1:3]
    return numba.types.Array(
        numba.from_dtype(np.dtype(dtype)), n_axes, "C", readonly=not _is_written(hint)
    )
