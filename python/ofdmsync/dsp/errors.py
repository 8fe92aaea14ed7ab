# SPDX-License-Identifier: GPL-3.0-or-later
"""The errors that are the user's to fix. Any other exception is a bug of ours."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """A bad argument, file or radio. The message names the cause and what to do."""


class NothingHeard(InputError):
    """The radio or the file works, but holds nothing to measure."""


class RadioError(InputError):
    """A radio could not be opened, refused a setting, or stopped sending."""


class _Spelling:
    of: Callable[[str], str] = str


def option(name: str) -> str:
    """Return a parameter's name as the user types it: as it is in Python, or as the running program spells it."""
    return _Spelling.of(name)


@contextmanager
def options_spelt(spell: Callable[[str], str]) -> Iterator[None]:
    """Have messages name parameters by `spell(name)`, as a command line does with its flags."""
    before = _Spelling.of
    _Spelling.of = spell
    try:
        yield
    finally:
        _Spelling.of = before


def require(module: str, purpose: str, remedy: str) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs the module {module} ({error}): {remedy}") from None
