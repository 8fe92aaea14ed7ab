"""Write files so that nothing of the user's is lost."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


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
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
