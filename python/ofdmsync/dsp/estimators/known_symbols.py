"""Tables derived once from a waveform, in the form that the kernels take."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..kernels.fft import Plan, make_plan
from ..kernels.structs import Struct
from ..signals.frames import unit_training
from ..signals.waveform import Waveform
from .kim import levellers

# Chances that white noise passes one test of both symbols, and of one. Payload is the harder case: real-valued or
# faded, it has half the dimensions, which takes the joint chance to about its square root.
_JOINT_CHANCE = 1e-19
_SINGLE_CHANCE = 1e-6
# With a dozen carriers or fewer those chances would ask for more than a clean frame gives at fractional timing.
_JOINT_CAP = 0.75
_SINGLE_CAP = 0.65
_LEAST_PREFIX = 8  # samples, for frames to be found by the prefixes alone


class Span(Struct):
    """The test for a channel of some length: the share of the energy that chance puts in it, and the shares needed."""

    taps: int
    gain: float
    chance: float
    joint: float
    single: float


class Template(NamedTuple):
    size: int
    cp_len: int
    guard: int
    lag: int
    scale: float  # a = 2π·lag/N: radians between the symbols for each subcarrier of offset
    classes: int  # CFO branches this many apart differ by a whole number of subcarriers
    period: int  # of the training symbol; less than N if the carriers form a comb
    reach: int  # the longest channel that is looked for
    carriers: np.ndarray
    bins: np.ndarray
    training: np.ndarray
    pairs: np.ndarray  # by bin, twice over: training[i]·training*[i − d] for close neighbours, else 0; d = 1 and 2
    gaps: np.ndarray  # the bins between those
    spans: np.ndarray  # of Span
    identical: bool
    first: np.ndarray  # the first training symbol; `training` is the second
    levellers: np.ndarray
    shared: float  # the share of a symbol's power that the levellers leave
    repeat_lag: int  # at which the preamble repeats itself, for `repeat_len` samples past the prefix
    repeat_len: int
    repeat_turn: float  # the phase of that repetition, with no CFO
    plan: Plan


def _span_test(waveform: Waveform, span: int) -> tuple:
    """Derive how much of the energy a channel of `span` taps must explain before it can be no accident."""
    size, count = waveform.fft_len, len(waveform.carriers)
    weights = np.zeros(size)
    weights[waveform.carriers] = np.abs(unit_training(waveform)) ** 2
    # The energy in the span is a quadratic form. Its top eigenvalue scales it to at most 1, and its trace gives the
    # number of noise dimensions in it, so on noise the share explained follows a beta distribution.
    vector, top = np.exp(2j * np.pi * waveform.carriers[count // 2] * np.arange(span) / size), 1.0
    for _ in range(30):
        vector = np.fft.ifft(weights * np.fft.fft(vector / np.linalg.norm(vector), size))[:span]
        top = float(np.linalg.norm(vector))
    dimensions = min(max(1.0, span * count / size / top), count - 1.0)
    joint = 1 - betaincinv(2 * count - dimensions, dimensions, _JOINT_CHANCE)
    single = 1 - betaincinv(count - dimensions, dimensions, _SINGLE_CHANCE)
    return span, 1 / (size * top), dimensions / count, min(joint, _JOINT_CAP), min(single, _SINGLE_CAP)


def _usual_gap(waveform: Waveform, distance: int) -> int:
    gaps = waveform.carriers[distance:] - waveform.carriers[:-distance]
    return int(np.bincount(gaps).argmax())


def _pairs(waveform: Waveform, distance: int) -> np.ndarray:
    training, carriers = unit_training(waveform), waveform.carriers
    is_close = carriers[distance:] - carriers[:-distance] == _usual_gap(waveform, distance)
    pairs = np.zeros(waveform.fft_len, complex)
    pairs[carriers[distance:]] = is_close * training[distance:] * training[:-distance].conj()
    return np.tile(pairs, 2)


def _repetition(waveform: Waveform) -> tuple[int, int, float]:
    """Symbols that differ leave the first one's two halves, if it uses every other carrier, or else its prefix."""
    size = waveform.fft_len
    if waveform.first_training is None:
        return waveform.lag, size, 0.0
    parities = set(waveform.carriers[waveform.first_training != 0] % 2)
    if len(parities) == 1 and size % 2 == 0:
        return size // 2, size // 2, np.pi * parities.pop()
    if waveform.cp_len < _LEAST_PREFIX:
        raise ValueError(
            f"first_training must use every other carrier, or cp_len be at least {_LEAST_PREFIX}, to find frames"
        )
    return size, 0, 0.0


@lru_cache(maxsize=16)
def template(waveform: Waveform) -> Template:
    size, training = waveform.fft_len, unit_training(waveform)
    gaps = np.diff(waveform.carriers)
    period = size // math.gcd(size, *gaps.tolist())
    longest = max(1, min(max(waveform.guard_len + 1, 4), period // 2 + waveform.shared_prefix))
    spans = [1 << bit for bit in range(14) if 1.5 * (1 << bit) < longest] + [longest]
    lag, length, turn = _repetition(waveform)
    return Template(
        size,
        waveform.cp_len,
        waveform.guard_len,
        waveform.lag,
        2 * np.pi * waveform.lag / size,
        lag // math.gcd(size, lag),
        period,
        min(waveform.guard_len, period // 2 - (not waveform.shared_prefix)),
        waveform.carriers.copy(),
        waveform.carriers % size,
        training,
        np.array([_pairs(waveform, 1), _pairs(waveform, 2)]),
        np.array([_usual_gap(waveform, 1), _usual_gap(waveform, 2)]),
        np.array([_span_test(waveform, span) for span in spans], Span),
        waveform.first_training is None,
        waveform.known_symbols[0],
        levellers(waveform),
        float(np.mean(np.abs(levellers(waveform)[1] * training) ** 2)),
        lag,
        length,
        turn,
        make_plan(size),
    )
