"""Tables derived once from a waveform, in the form that the kernels take."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..kernels.vectors import Plan, make_plan
from ..signals.frames import unit_training
from ..signals.waveform import Waveform

# Chances that white noise passes one test of both symbols, and of one. Payload is the harder case: real-valued or
# faded, it has half the dimensions, which takes the joint chance to about its square root.
_JOINT_CHANCE = 1e-19
_SINGLE_CHANCE = 1e-6
# With a dozen carriers or fewer those chances would ask for more than a clean frame gives at fractional timing.
_JOINT_CAP = 0.75
_SINGLE_CAP = 0.65


class Template(NamedTuple):
    size: int
    cp_len: int
    guard: int
    lag: int
    scale: float  # a = 2π·lag/N: radians between the symbols for each subcarrier of offset
    classes: int  # CFO branches this many apart differ by a whole number of subcarriers
    period: int  # of the training symbol; less than N if the carriers form a comb
    carriers: np.ndarray
    bins: np.ndarray
    training: np.ndarray
    pairs: np.ndarray  # training[i]·training*[i + 1] for the closest neighbours, and 0 for others
    spans: np.ndarray  # a row a channel length: taps, gain, joint threshold, single-symbol threshold
    plan: Plan


def _span_test(waveform: Waveform, span: int) -> list[float]:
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
    return [span, 1 / (size * top), min(joint, _JOINT_CAP), min(single, _SINGLE_CAP)]


@lru_cache(maxsize=16)
def template(waveform: Waveform) -> Template:
    size, training = waveform.fft_len, unit_training(waveform)
    gaps = np.diff(waveform.carriers)
    period = size // math.gcd(size, *gaps.tolist())
    longest = max(1, min(max(waveform.cp_len + 1, 4), period // 2))
    spans = [1 << bit for bit in range(14) if 1.5 * (1 << bit) < longest] + [longest]
    return Template(
        size,
        waveform.cp_len,
        waveform.guard_len,
        waveform.lag,
        2 * np.pi * waveform.lag / size,
        waveform.lag // math.gcd(size, waveform.lag),
        period,
        waveform.carriers.copy(),
        waveform.carriers % size,
        training,
        np.where(gaps == np.bincount(gaps).argmax(), training[:-1] * training[1:].conj(), 0),
        np.array([_span_test(waveform, span) for span in spans]),
        make_plan(size),
    )
