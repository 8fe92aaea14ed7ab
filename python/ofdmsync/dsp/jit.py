"""Numba compilation, with a cache outside the install folder."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable, typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math except the assumption of finite values, because streams do hold NaN.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATORS = {"array", "empty", "empty_like", "full", "ones", "zeros"}


@cache
def _cache_dir() -> str:
    """Return a writable folder named after the kernels' source, or "" if there is none.

    Numba only notices a change in a kernel's own file, not in those of the kernels it calls. With the digest in the
    name, an upgrade never runs stale code.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    compiled = (text for text in sources if b"@kernel" in text or b"@routine" in text)
    digest = hashlib.sha256(b"".join(compiled)).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (
        Path(os.environ.get("NUMBA_CACHE_DIR") or home, "gr-ofdmsync"),
        Path(tempfile.gettempdir(), f"gr-ofdmsync-{os.getuid()}"),
    ):
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache is executable code: never load it from another user's folder.
            if root.stat().st_uid == os.getuid() and os.access(root, os.W_OK):
                if not (root / digest).exists() and sys.stderr and sys.stderr.isatty():
                    print("gr-ofdmsync: first use, so kernels are compiled; this takes up to a minute", file=sys.stderr)
                return str(root / digest)
        except OSError:
            continue
    return ""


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
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_dir()
    try:
        return numba.njit(cache=bool(_cache_dir()), nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def routine(function: Function) -> Function:
    """Let kernels call `function`. It stays plain Python for other callers, which spares compiling a way in.

    One that makes no array only borrows its caller's, so it is compiled without Numba's atomic reference counts.
    """
    allocates = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
    return register_jitable(_nrt=allocates, **_OPTIONS)(function)
