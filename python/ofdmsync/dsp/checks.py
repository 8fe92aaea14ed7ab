# SPDX-License-Identifier: GPL-3.0-or-later
"""Parameter checks whose errors name the parameter and say what it may be."""

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np

from .errors import InputError

MAX_SFO = 1e-3


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf, hint: str = "") -> float:
    """Return `value` as a finite float from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not low <= float(value) <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {allowed}, not {value}{hint}")
    return float(value)


def integer(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`. Whole floats pass, because GRC users type 1e3."""
    real = number(name, value, low, high)
    if not real.is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(value) if isinstance(value, numbers.Integral) else int(real)


def optional_positive(name: str, value: object) -> float | None:
    """Return a positive float, or None for None and for the 0 that stands for "unknown" in GRC."""
    return None if value is None else number(name, value, 0) or None


def sfo(value: object) -> float:
    """Return a sampling offset that the resampler supports."""
    return number("sfo", value, -MAX_SFO, MAX_SFO, " (it is a ratio: 20 ppm is 20e-6)")


def suggestion(word: object, options: Iterable[str]) -> str:
    """Say which option a misspelt word stands for, or list them all."""
    options = list(options)
    close = difflib.get_close_matches(str(word).lower(), options, n=1)
    return (f"did you mean {close[0]!r}? " if close else "") + f"Choose from {', '.join(options)}"


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {name} {value!r}: {suggestion(value, options)}")
    return value


def vector(name: str, values: object) -> np.ndarray:
    """Return a flat list of finite numbers as a new complex array."""
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a list of numbers") from None
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be a flat list of finite numbers")
    return array


def cfo(value: object, fft_len: int) -> float:
    """Return a carrier offset that lies inside the sampled band."""
    return number("cfo", value, -fft_len / 2, fft_len / 2, " (it counts subcarriers, not hertz)")


def taps(name: str, values: object) -> np.ndarray | None:
    """Return an impulse response, or None for None and for an empty list."""
    array = vector(name, () if values is None else values)
    if len(array) and not array.any():
        raise InputError(f"{name} must not be all zero")
    return array if len(array) else None


def profile(values: object) -> np.ndarray | None:
    """Return mean tap powers scaled to a sum of one, or None if there are none."""
    array = taps("profile", values)
    if array is not None and np.any(array != np.abs(array)):
        raise InputError("profile lists the taps' mean powers, which are real and not negative")
    return None if array is None else array.real / array.real.sum()


def numbers_of(name: str, values: object) -> list[float]:
    """Return one real number, or several, as a list without repeats."""
    array = vector(name, [values] if isinstance(values, numbers.Number) else values)
    if not len(array) or array.imag.any():
        raise InputError(f"{name} must be a real number, or a list of some")
    return list(dict.fromkeys(array.real.tolist()))
