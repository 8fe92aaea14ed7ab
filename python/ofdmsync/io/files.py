"""Write files so that nothing of the user's is lost."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGMF_PAIR = ".sigmf-meta", ".sigmf-data"


def _is_same(one: Path, other: Path) -> bool:
    """Tell whether two names lead to one file, through any kind of link. Neither needs to exist yet."""
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


class Outputs:
    """The files that one command writes. Each is claimed here before the work begins."""

    def __init__(self, force: bool = False) -> None:
        self._force = force
        self._inputs: list[Path] = []
        self.claimed: list[Path] = []

    def protect(self, *inputs: Path) -> None:
        """Name files that the command reads. Half of a SigMF pair protects the other half too."""
        for path in inputs:
            self._inputs.append(path)
            if path.suffix.lower() in _SIGMF_PAIR:
                self._inputs.extend(path.with_suffix(suffix) for suffix in _SIGMF_PAIR)

    def claim(self, path: Path, may_replace: bool = False) -> None:
        """Refuse an input, a name that is claimed already, a file that exists, or a folder that cannot be written."""
        if path.exists() and any(_is_same(path, protected) for protected in self._inputs):
            raise InputError(f"{path} is the input, which is never overwritten: choose another name")
        if any(_is_same(path, other) for other in self.claimed):
            raise InputError(f"{path} is named for two outputs: give each its own name")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a plain file: give a file's name")
        if path.exists() and not (self._force or may_replace):
            raise InputError(f"{path} exists: choose another name, or add --force to replace it")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: the folder {path.parent} is missing or read-only")
        self.claimed.append(path)

    def claim_image(self, path: Path) -> None:
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--plot {path}: end the name in .png, .pdf or .svg")
        self.claim(path, may_replace=True)


def beside(path: Path) -> Path:
    """Return a name to write to until `path` is whole."""
    return path.with_name(f".{path.name}.{os.getpid()}.part")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch name that becomes `path` if all goes well. A file that is replaced keeps its mode."""
    scratch = beside(path)
    try:
        with writing(path):
            yield scratch
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def writing(name: object, mend: str = "free some space, or write elsewhere") -> Iterator[None]:
    """Name the file when the disk is full."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise
        raise InputError(f"cannot write {name}: {error.strerror}: {mend}") from None


def writing_temporary(what: str) -> AbstractContextManager[None]:
    return writing(f"a temporary copy of {what} in {tempfile.gettempdir()}", "free some space there, or set TMPDIR")


def save_figure(figure: "Figure", path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix.lower().lstrip("."))
