"""The error for a user's file, radio or option. Commands print it as one line."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Names the cause and the mend."""


class NothingHeard(InputError):
    """The radio or the file works, but holds nothing to measure."""


def require(module: str, purpose: str, mend: str) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs the module {module} ({error}): {mend}") from None
