"""Have Numba compile a loop, or load what it stored before."""

import gc
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from multiprocessing import parent_process
from typing import Any, get_args, get_origin

import numba
import numpy as np
from numba.core import caching, event
from numba.extending import register_jitable

_SCALARS = {float: numba.float64, int: numba.intp, bool: numba.boolean}
# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their rules,
# but test `abs(x) < np.inf`: Numba's `isfinite` looks at `x - x`, which reordering can make 0.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def allow_calls_to(helper: Callable[..., Any]) -> None:
    """Let compiled loops call a plain function."""
    register_jitable(**_OPTIONS)(helper)


def load(loop: Callable[..., Any], hints: list[Any]) -> Any:
    """Return the stored code of a loop whose arguments have these annotations, or None."""
    if vars(numba.config)["DISABLE_JIT"]:
        return loop
    # Numba's cache has no public interface, so a change in it must cost only the wait.
    with suppress(Exception):
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(loop)
        return _from_any_folder(dispatcher, tuple(map(_numba_type, hints)))
    return None


def compile_and_store(loop: Callable[..., Any], hints: list[Any]) -> Any:
    """Return the machine code of a loop that `load` does not find."""
    types, options = tuple(map(_numba_type, hints)), {"nogil": True, **_OPTIONS}
    with event.install_listener("numba:compile", _Notice()), _collector_paused():
        # No folder, no room, or damage, for which unpickling can raise anything.
        with suppress(Exception):
            return numba.njit([types], cache=True, **options)(loop)
        with suppress(Exception):
            numba.njit(cache=True)(loop).recompile()  # This empties the loop's store.
            return numba.njit([types], cache=True, **options)(loop)
        # A fault of the loop itself is raised here.
        unstored = numba.njit([types], **options)(loop)
    _warn_of_no_store()
    return unstored


def can_store(loop: Callable[..., Any]) -> bool:
    """Tell whether Numba has a folder for a loop that can be written."""
    with suppress(Exception):
        numba.njit(cache=True)(loop)
        return True
    return False


def store_variables() -> dict[str, str]:
    """Return the environment variables that lead another process to the same store."""
    return {"NUMBA_CACHE_DIR": vars(numba.config)["CACHE_DIR"]}


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes so many objects that Python would search all memory for cycles many times."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


def _from_any_folder(dispatcher: Any, types: tuple[Any, ...]) -> Any:
    """Look in Numba's folder, and first in those that it passes over as it cannot write to them."""
    loop = dispatcher.py_func
    folders: list[Any] = caching.CompileResultCacheImpl._locator_classes
    for folder in folders:
        with suppress(Exception):
            code = _reader_of(folder)(loop).load_overload(types, dispatcher.targetctx)
            if code is not None:
                dispatcher.add_overload(code)
                dispatcher.disable_compile()
                return dispatcher
        if folder.from_function(loop, inspect.getfile(loop)) is not None:
            break
    return None


@cache
def _reader_of(folder: type) -> type:
    """Return a cache that reads one of Numba's folders, and never asks to write to it."""
    unchecked = type("Unchecked", (folder,), {"ensure_cache_path": lambda _: None})
    store = type("Store", (caching.CompileResultCacheImpl,), {"_locator_classes": [unchecked]})
    return type("Reader", (caching.FunctionCache,), {"_impl_class": store})


class _Notice(event.Listener):
    """Hears of each compilation, but not of code that is only loaded."""

    def on_start(self, _: Any) -> None:
        _explain_the_wait()

    def on_end(self, _: Any) -> None:
        pass


@cache
def _explain_the_wait() -> None:
    if sys.stderr is not None and parent_process() is None:  # workers would each repeat it
        with suppress(OSError, ValueError):
            print("sktensorcart is compiling its inner loops for later runs...", file=sys.stderr)


@cache
def _warn_of_no_store() -> None:
    warnings.warn(
        "sktensorcart cannot store or read its compiled loops, so every run compiles them again. "
        "Set the environment variable NUMBA_CACHE_DIR to a new folder that can be written.",
        stacklevel=2,
    )


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) is tuple:
        return numba.types.Tuple([_numba_type(each) for each in get_args(hint)])
    dtype, n_axes = get_args(hint)[1:3]
    return numba.types.Array(
        numba.from_dtype(np.dtype(dtype)), n_axes, "C", readonly="written" not in get_args(hint)
    )
