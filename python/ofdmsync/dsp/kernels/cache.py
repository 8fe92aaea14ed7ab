"""Where compiled kernels are kept: outside the install folder, under a digest of their source."""

import contextlib
import hashlib
import os
import re
import tempfile
from functools import cache
from pathlib import Path

import numba

_SHARED = ("kernels", "signals", "estimators")  # whose routines other packages call, from the bottom up
_COMPILED = re.compile(
    rb"@kernel|@routine|@inlined|extending|numba.njit|NamedTuple|\(Struct\)|^MAX_\w+ =", re.MULTILINE
)


@cache
def _root() -> Path | None:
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
def _digest(package: Path) -> str:
    """Numba only notices a change in a kernel's own file, not in those of the routines and constants that it uses."""
    below = _SHARED[: _SHARED.index(package.name)] if package.name in _SHARED else _SHARED
    top = Path(__file__).parents[1]
    folders = package, top, *(top / name for name in below)
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    compiled = b"".join(text for text in sources if _COMPILED.search(text))
    return hashlib.sha256(f"{__name__} {numba.__version__}".encode() + compiled).hexdigest()[:16]


def cached_copy(source: Path) -> Path | None:
    """Return a copy of a kernel's file in the cache, or None if no cache can be written.

    Numba keys its cache on the file's path and time. With the copy's, all installs of one source share their kernels.
    """
    root = _root()
    if root is None:
        return None
    copy = root / _digest(source.parent) / source.parent.name / source.name
    with contextlib.suppress(OSError):
        if not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            with copy.open("xb") as stream:
                stream.write(source.read_bytes())
    return copy if copy.exists() else None
