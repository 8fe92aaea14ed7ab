"""Write files so that nothing of the user's is lost."""

import errno
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_target(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse to write over an input, or over any file without `force`, or where nothing can be written."""
    if path.exists():
        if any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path} is the input, which is never overwritten: choose another name")
        if not path.is_file():
            raise InputError(f"{path} is not a plain file: give a file's name")
        if not force:
            raise InputError(f"{path} exists: choose another name, or add --force to replace it")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {path.parent} is missing or read-only")


def beside(path: Path) -> Path:
    """Return a name to write to until `path` is whole."""
    return path.with_name(f".{path.name}.{os.getpid()}.part")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch name that becomes `path` if all goes well."""
    scratch = beside(path)
    try:
        with writing(path):
            yield scratch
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


def check_image(path: Path, inputs: Iterable[Path] = ()) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {path}: end the name in .png, .pdf or .svg")
    check_target(path, True, inputs)


def save_figure(figure: "Figure", path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix.lower().lstrip("."))
