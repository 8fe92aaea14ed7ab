"""Choose the bands that a scan sweeps."""

import os
import re
from collections.abc import Sequence

from ..dsp import checks
from ..dsp.signals.bands import NAMED, NUMBERED, Band, likeliest_first
from ..io.errors import InputError


def family_of(signal: str) -> str:
    return "lte" if signal == "nr" else signal if signal in ("auto", "lte", "dab") else "tv"


def _country() -> str:
    names = (re.match(r"[a-z]+_([A-Z]{2})", os.environ.get(key, "")) for key in ("LC_ALL", "LC_MEASUREMENT", "LANG"))
    return next((each[1] for each in names if each), "")


def _named(name: str | tuple[float, float]) -> list[Band]:
    if isinstance(name, tuple):
        return [Band("the range", "any", *sorted(name))]
    if number := re.fullmatch(r"(?:b|n|band ?|lte)?(1?\d?\d)", name):
        if int(number[1]) not in NUMBERED:
            raise InputError(f"3GPP has no downlink band {number[1]}: check --band, or write a range such as 790M:822M")
        return [NUMBERED[int(number[1])]]
    found = [
        each for each in likeliest_first(_country()) if family_of(name) == each.family and name in ("lte", "nr", "tv")
    ]
    if not (found := found or [each for each in NAMED if name == each.name]):
        known = ["lte", "tv", *(each.name for each in NAMED)]
        raise InputError(f"unknown --band {name!r}: {checks.suggestion(name, known)}, or write b20 or 790M:822M")
    return found


def choose_bands(
    names: Sequence[str | tuple[float, float]], signal: str, reach: Sequence[tuple[float, float]]
) -> list[Band]:
    """Return the named bands, or all, as far as they can hold the signal and the radio reaches them."""
    bands = [each for name in names for each in _named(name)] or likeliest_first(_country())
    bands = [
        each for each in dict.fromkeys(bands) if family_of(signal) in ("auto", each.family) or each.family == "any"
    ]
    if not bands or signal == "drm":
        raise InputError("there is no band to scan for that --signal and --band: give --freq")
    inside = [each._replace(low=max(each.low, low), high=min(each.high, high)) for each in bands for low, high in reach]
    if not (inside := [each for each in inside if each.high > each.low]):
        raise InputError(
            f"{bands[0].name} lies at {bands[0].low / 1e6:g} to {bands[0].high / 1e6:g} "
            "MHz, and this tuner reaches only "
            f"{reach[0][0] / 1e6:g} to {reach[-1][1] / 1e6:g} MHz: choose another --band"
        )
    return inside
