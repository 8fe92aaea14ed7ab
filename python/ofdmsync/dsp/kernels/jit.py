"""Numba compilation: kernels, which Python calls, and the routines that they call."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import numba
import numpy as np
from numba.core import event
from numba.extending import typeof_impl

from . import numba_private
from .cache import cached_copy

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math except the assumption of finite values, because streams do hold NaN.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATORS = {"array", "empty", "empty_like", "full", "ones", "zeros"}
_kernels: set[Callable[..., Any]] = set()
_routines: list[object] = []  # Numba refers to them only weakly


class _Compilation(event.Listener):
    """Speeds up the compilation of our kernels, and announces it once, as it would otherwise look like a hang."""

    def __init__(self) -> None:
        self._shortcuts, self.is_announced = contextlib.ExitStack(), False

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func in _kernels:
            if sys.stderr and not self.is_announced:
                print("gr-ofdmsync: compiling for this computer, only once", file=sys.stderr, flush=True)
            self.is_announced = True
            self._shortcuts.enter_context(numba_private.machine_code_for_kernels_only())

    def on_end(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func in _kernels:
            self._shortcuts.close()


compilation = _Compilation()
event.register("numba:compile", compilation)


class TypedTuple(tuple):
    """A tuple for a kernel, which carries its own Numba type.

    Numba 0.56 often fails to recognise a named or a long tuple from one call to the next, and leaks memory each time.
    """

    def __init__(self, values: tuple) -> None:
        self._numba_type_ = numba.typeof(tuple(values))


typeof_impl.register(TypedTuple, lambda value, context: value._numba_type_)


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL, and division by zero gives inf or NaN.

    Hand it tables as a `TypedTuple`, and name them again inside. A plain tuple must hold no array of records, or
    Numba works its type out anew at each call.
    """
    _kernels.add(function)
    previous, copy = numba.config.CACHE_DIR, cached_copy(Path(function.__code__.co_filename))
    if copy:
        function.__code__, numba.config.CACHE_DIR = function.__code__.replace(co_filename=str(copy)), str(copy.parent)
    try:
        compiled = numba.njit(cache=bool(copy), nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous
    numba_private.check_cache_files(compiled)
    return compiled


def awaits_compilation(compiled: Any) -> bool:
    """Tell whether a kernel is neither loaded nor in the cache, although there is a cache to put it in."""
    folder = compiled.stats.cache_path
    return bool(folder and not compiled.signatures and not any(Path(folder).glob(f"*.{compiled.__name__}-*.nbc")))


def _holds_array(kind: object) -> bool:
    parts = *get_args(kind), *getattr(kind, "__annotations__", {}).values()
    return kind is np.ndarray or any(map(_holds_array, parts))


def routine(function: Function, inline: bool = False) -> Function:
    """Let kernels call `function`. It stays plain Python for other callers, which spares compiling a way in.

    One that neither makes nor returns an array only borrows its caller's, so it needs no atomic reference counts.
    """
    borrows = _ALLOCATORS.isdisjoint(function.__code__.co_names) and not _holds_array(
        function.__annotations__["return"]
    )
    options = {"forceinline": inline, "no_cpython_wrapper": True, **_OPTIONS}
    _routines.append(numba_private.share(function, options | numba_private.reference_counts(not borrows)))
    return function


def inlined(function: Function) -> Function:
    """A routine that is merged into its caller, which spares handing over tuples of arrays: a tenth of the tracker."""
    return routine(function, inline=True)
