"""Numba compilation: kernels, which Python calls, and the routines that they call."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import numba
import numpy as np
from numba.core import event
from numba.core.typing.templates import infer_global
from numba.extending import typeof_impl

from .cache import cached_copy

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math except the assumption of finite values, because streams do hold NaN.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATORS = {"array", "empty", "empty_like", "full", "ones", "zeros"}
_WORTH_SAYING = 5.0  # seconds
_kernels: set[Callable[..., Any]] = set()
_routines: list[Any] = []  # Numba refers to them only weakly


class _Notice(event.Listener):
    """Says when one of our kernels is being compiled, which would otherwise look like a hang."""

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        if function in _kernels:
            self._began = time.monotonic()
            package = Path(function.__code__.co_filename).parent.name
            self._say(f"compiling the {package} kernel {function.__name__} (only once; it can take a minute)")

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"].py_func in _kernels and time.monotonic() - self._began > _WORTH_SAYING:
            self._say(f"compiled in {time.monotonic() - self._began:.0f} s")

    def _say(self, text: str) -> None:
        if sys.stderr:
            print(f"gr-ofdmsync: {text}", file=sys.stderr, flush=True)


event.register("numba:compile", _Notice())


class Packed(tuple):
    """A tuple for a kernel, which carries its own type.

    Numba 0.56 often fails to recognise a named or a long tuple from one call to the next, and leaks memory each time.
    """

    def __init__(self, values: tuple) -> None:
        self._numba_type_ = numba.typeof(tuple(values))


typeof_impl.register(Packed, lambda value, context: value._numba_type_)


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL, and division by zero gives inf or NaN.

    Hand it tables as `Packed` tuples, and name them again inside. A plain tuple must hold no array of records, or
    Numba works its type out anew at each call.
    """
    _kernels.add(function)
    previous, copy = numba.config.CACHE_DIR, cached_copy(Path(function.__code__.co_filename))
    if copy:
        function.__code__, numba.config.CACHE_DIR = function.__code__.replace(co_filename=str(copy)), str(copy.parent)
    try:
        return numba.njit(cache=bool(copy), nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def _holds_array(kind: Any) -> bool:
    parts = *get_args(kind), *getattr(kind, "__annotations__", {}).values()
    return kind is np.ndarray or any(map(_holds_array, parts))


def routine(function: Function, inline: bool = False) -> Function:
    """Let kernels call `function`. It stays plain Python for other callers, which spares compiling a way in.

    One that neither makes nor returns an array only borrows its caller's, so it is compiled without Numba's atomic
    reference counts. `_nrt` is private to Numba, and pays: the tracker takes a quarter less time.
    """
    returns_array = _holds_array(function.__annotations__["return"])
    allocates = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
    options = {"_nrt": allocates or returns_array, "forceinline": inline, "no_cpython_wrapper": True}
    _routines.append(numba.njit(**options, **_OPTIONS)(function))
    # Private too: the public `register_jitable` compiles it again for each kind of caller, which takes a tenth longer.
    infer_global(function, numba.types.Dispatcher(_routines[-1]))
    return function


def inlined(function: Function) -> Function:
    """A routine that is merged into its caller, which spares handing over tuples of arrays: a tenth of the tracker."""
    return routine(function, inline=True)
