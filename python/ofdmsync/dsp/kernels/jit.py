"""Numba compilation, with a cache outside the install folder."""

import contextlib
import hashlib
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable, typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math except the assumption of finite values, because streams do hold NaN.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATORS = {"array", "empty", "empty_like", "full", "ones", "zeros"}
_SHARED = ("kernels", "signals", "estimators")  # whose routines other packages call, from the bottom up
_kernels: set[Callable[..., Any]] = set()


@cache
def _cache_root() -> Path | None:
    """Return a folder of this user's own that can be written, or None."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (
        Path(os.environ.get("NUMBA_CACHE_DIR") or home, "gr-ofdmsync"),
        Path(tempfile.gettempdir(), f"gr-ofdmsync-{os.getuid()}"),
    ):
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache is executable code: never load it from another user's folder.
            if root.stat().st_uid == os.getuid() and os.access(root, os.W_OK):
                return root
    return None


@cache
def _cache_dir(package: Path) -> str:
    """Return a folder named after the source of a package's kernels, or "" if none can be written.

    Numba only notices a change in a kernel's own file, not in those of the kernels it calls. With the digest in the
    name, an upgrade never runs stale code.
    """
    below = _SHARED[: _SHARED.index(package.name)] if package.name in _SHARED else _SHARED
    folders = package, *(package.with_name(name) for name in below)
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    compiled = (text for text in sources if re.search(rb"@kernel|@routine|@intrinsic|NamedTuple|np.dtype", text))
    root = _cache_root()
    return str(root / hashlib.sha256(b"".join(compiled)).hexdigest()[:16]) if root else ""


class _Notice(event.Listener):
    """Says when one of our kernels is being compiled, which would otherwise look like a hang."""

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        if function in _kernels:
            self._began = time.monotonic()
            self._say(f"compiling the {Path(function.__code__.co_filename).parent.name} kernel {function.__name__}")

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"].py_func in _kernels:
            self._say(f"compiled in {time.monotonic() - self._began:.0f} s; later runs start at once")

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

    Hand it tables as `Packed` tuples, and name them again inside.
    """
    _kernels.add(function)
    previous, folder = numba.config.CACHE_DIR, _cache_dir(Path(function.__code__.co_filename).parent)
    numba.config.CACHE_DIR = folder
    try:
        return numba.njit(cache=bool(folder), nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def routine(function: Function) -> Function:
    """Let kernels call `function`. It stays plain Python for other callers, which spares compiling a way in.

    One that neither makes nor returns an array only borrows its caller's, so it is compiled without Numba's atomic
    reference counts. `_nrt` is private to Numba, and pays: see docs/speed.md.
    """
    returned = function.__annotations__["return"]
    returns_array = "ndarray" in f"{returned} {getattr(returned, '__annotations__', '')}"
    allocates = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
    return register_jitable(_nrt=allocates or returns_array, **_OPTIONS)(function)
