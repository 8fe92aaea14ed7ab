# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's Monte Carlo study: draw preambles by equation (1), and score each method against the truth."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np

from ..dsp import checks
from ..dsp.errors import InputError
from ..signals.waveform import Waveform
from . import equations, user_methods
from .bounds import BOUNDS
from .channel import MAX_DOPPLER, MAX_LINEWIDTH, complex_noise, exponential_profile, jakes_frequencies, phase_steps
from .estimators import check_options, estimate, warn_of_aliases
from .scoring import Row, Score
from .user_methods import Method, MethodFailed

ERROR_TERMS = "error-terms"  # Fig. 1's pair, ‖N‖² and ‖E‖², is scored like a pair of squared errors
PAPER_METHODS = "moose", "nguyen-le", "kim-grid", "kim", "time-ml"
PAPER_PROFILE = tuple(exponential_profile().tolist())
PAPER_SNRS = tuple(range(0, 41, 5))
MAX_TRIALS = 10**9
MAX_POINTS = 1000
_BATCH_SAMPLES = 400_000
_waves = lru_cache(maxsize=1)(equations.carrier_waves)


@dataclass(frozen=True)
class Point:
    """The conditions of one point of a study. The defaults are the paper's."""

    waveform: Waveform
    snr_db: float | None = 20.0  # None is noiseless
    cfo: float = 0.212
    sfo: float = 112e-6
    doppler: float = 0.0
    linewidth: float = 0.0
    profile: tuple[float, ...] | None = PAPER_PROFILE  # the Rayleigh taps' mean powers. None is a flat, fixed channel

    def __post_init__(self) -> None:
        checks.cfo(self.cfo, self.waveform.fft_len)
        checks.sfo(self.sfo)
        checks.number("snr_db", self.snr_db or 0.0, -50, 400)
        checks.number("doppler", self.doppler, 0, MAX_DOPPLER)
        checks.number("linewidth", self.linewidth, 0, MAX_LINEWIDTH)
        if self.taps > self.waveform.cp_len + 1:
            raise InputError(f"the channel's {self.taps} taps do not fit the prefix of {self.waveform.cp_len} samples")

    @property
    def taps(self) -> int:
        return len(self.profile) if self.profile else 1

    @property
    def noise(self) -> float:
        """The noise's power."""
        return 0.0 if self.snr_db is None else 10 ** (-self.snr_db / 10)

    @property
    def max_cfo(self) -> float:
        """Like the paper, stay on the branch around zero if the CFO lies well inside it."""
        is_inside = abs(self.cfo) < 0.35 * self.waveform.fft_len / self.waveform.lag
        return 0.0 if is_inside else min(max(4.0, abs(self.cfo) + 1), self.waveform.fft_len / 2)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return preambles by equation (1), and their channels' taps at the first sample, a row a trial each."""
        waveform = self.waveform
        taps = np.ones((count, 1), complex)
        if self.profile or self.doppler:
            taps = complex_noise(rng, (count, self.taps)) * np.sqrt(self.profile or 1.0)
        noise = complex_noise(rng, (count, waveform.preamble_len))
        waves = _waves(waveform, self.cfo, self.sfo)
        if self.doppler:
            preambles = self._through_moving_taps(rng, taps, waves)
        else:
            preambles = equations.received_preambles(waveform, taps, waves)
        if self.linewidth:
            steps = phase_steps(rng, preambles.shape, self.linewidth, waveform.fft_len)
            preambles *= np.exp(1j * np.cumsum(steps, axis=1))
        return preambles + noise * np.sqrt(self.noise), taps

    def _through_moving_taps(self, rng: np.random.Generator, taps: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """Each tap is a sum of Gaussian rays, whose autocorrelation is J0(2π·doppler·n/N)."""
        times = np.arange(self.waveform.preamble_len) / self.waveform.fft_len
        count = 8 + int(2 * np.pi * self.doppler * times[-1])  # enough for J0 over the whole preamble
        turns = np.exp(2j * np.pi * np.outer(jakes_frequencies(count, self.doppler), times))
        paths = equations.received_preambles(self.waveform, np.eye(self.taps), waves)
        preambles = np.zeros((len(taps), len(times)), complex)
        for path, tap, power in zip(paths, taps.T, self.profile or [1.0]):
            rays = complex_noise(rng, (len(taps), count)) * np.sqrt(power / count)
            rays += (tap - rays.sum(axis=1))[:, None] / count  # so that they begin at the tap that was drawn
            preambles += rays @ turns * path
        return preambles


Engine = Callable[[Point, dict[str, Method], int, int], dict[str, Score]]
"""Scores named methods on a number of frames, from a seed, in some other way than by equation (1)."""


class Batch(NamedTuple):
    scores: dict[str, Score]
    failures: dict[str, str]  # by the method's name


def _error_terms(point: Point, preambles: np.ndarray) -> np.ndarray:
    """Return the mean |N(k)|² of (8) and |E(k)|² of (13) a frame, on the paper's scale of unit power a carrier."""
    waveform = point.waveform
    count = len(waveform.carriers)
    symbols = equations.received_carriers(preambles, waveform) * np.sqrt(count / waveform.fft_len)
    pair = symbols[:, 0], symbols[:, 1], equations.rotation(waveform, point.cfo, point.sfo)
    return np.column_stack([equations.kim_cost(*pair), equations.nguyen_le_cost(*pair)]) / count


def _score_method(point: Point, method: Method, preambles: np.ndarray) -> Score:
    method = user_methods.resolve(method)
    began = time.process_time()
    if callable(method):
        estimates = user_methods.call(method, preambles, point.waveform)
    else:
        taps = point.taps if method == "time-ml" else None
        found = estimate(preambles, point.waveform, method, max_cfo=point.max_cfo, taps=taps)
        estimates = np.column_stack([found.cfo, found.sfo])
    score = Score(seconds=time.process_time() - began)
    score.add_errors(estimates - [point.cfo, point.sfo])
    return score


@dataclass
class Study:
    """Methods, and the points at which they are scored. `swept` names what differs from point to point."""

    methods: Sequence[Method]
    swept: str
    points: dict[float, Point]
    trials: int
    seed: int
    engine: Engine | None = None

    def __post_init__(self) -> None:
        self.trials = checks.integer("trials", self.trials, 2, MAX_TRIALS)
        self.seed = checks.integer("seed", self.seed, 0)
        if not self.methods:
            raise InputError("give at least one method")
        for method in self.methods:
            check_options(self.first.waveform, method, 0.0, None)

    @property
    def first(self) -> Point:
        return next(iter(self.points.values()))

    @cached_property
    def named(self) -> dict[str, Method]:
        """The methods by the names that their rows carry. A name that is taken already gets a number."""
        named: dict[str, Method] = {}
        for method in dict.fromkeys(self.methods):
            name = user_methods.name_of(method)
            is_taken = name in {*named, *BOUNDS, ERROR_TERMS} or name != method and name in self.methods
            named[f"{name} ({len(named) + 1})" if is_taken else name] = method
        return named

    def warn(self) -> None:
        """Warn of methods that cannot do what they are asked."""
        furthest = max((point.cfo for point in self.points.values()), key=abs)
        for method in self.methods if self.engine is None else ():
            warn_of_aliases(self.first.waveform, method, furthest)

    def batches(self) -> Iterator[tuple[float, int, int]]:
        """Yield each batch's swept value, number and size. They do not depend on the number of workers."""
        for value, point in self.points.items():
            size = max(8, _BATCH_SAMPLES // point.waveform.preamble_len)
            for number, first in enumerate(range(0, self.trials, size)):
                yield value, number, min(size, self.trials - first)

    def run_batch(self, value: float, number: int, count: int) -> Batch:
        """Score each method and bound, and Fig. 1, on the same draws. Those depend on the SNR and the batch alone."""
        point = self.points[value]
        rng = np.random.default_rng([self.seed, round((point.snr_db or 0.0) * 1000) + 10**6, number])
        preambles, taps = point.draw(rng, count)
        batch = Batch({}, {})
        if self.engine:
            batch.scores.update(self.engine(point, self.named, count, int(rng.integers(1 << 32))))
        for name, method in self.named.items() if self.engine is None else ():
            try:
                if not number and isinstance(method, str) and method in PAPER_METHODS:
                    _score_method(point, method, preambles[:1])  # loading its kernels is no part of its time
                batch.scores[name] = _score_method(point, method, preambles)
            except MethodFailed as error:
                batch.failures[name] = str(error)
        for name, bound in BOUNDS.items():
            batch.scores[name] = Score()
            batch.scores[name].add(np.column_stack(bound(point.waveform, taps, point.cfo, point.sfo)) * point.noise)
        with np.errstate(all="ignore"):
            batch.scores[ERROR_TERMS] = Score()
            batch.scores[ERROR_TERMS].add(_error_terms(point, preambles))
        return batch


def methods_for(waveform: Waveform) -> Sequence[str]:
    """Return those of our methods that suit a waveform. All but `kim` need identical training symbols."""
    return PAPER_METHODS if waveform.first_training is None else ["kim"]


def sweep(
    waveform: Waveform, profile: tuple[float, ...] | None, **values: float | Sequence[float] | None
) -> tuple[str, dict[float, Point]]:
    """Return the name of the one value that is a sequence, and a Point for each of its numbers.

    `values` are snr_db, cfo, sfo, doppler, linewidth and training_symbols. None takes the default.
    """
    given = {name: checks.numbers_of(name, value) for name, value in values.items() if value is not None}
    varying = [name for name, numbers in given.items() if len(numbers) > 1]
    if len(varying) > 1:
        raise InputError(f"only one value can be swept, not {' and '.join(varying)}: give the others one number")
    if not varying:
        given.setdefault("snr_db", list(PAPER_SNRS))
    swept = varying[0] if varying else "snr_db"
    if len(given[swept]) > MAX_POINTS:
        raise InputError(f"{swept} has {len(given[swept])} values, and the limit is {MAX_POINTS}")
    points = {}
    for value in given[swept]:
        numbers = {name: numbers[0] for name, numbers in given.items()} | {swept: value}
        count = checks.integer("training_symbols", numbers.pop("training_symbols", waveform.training_symbols))
        points[value] = Point(replace(waveform, training_symbols=count), profile=profile, **numbers)
    return swept, points


@dataclass
class Results:
    """Gathers a study's batches."""

    study: Study
    scores: dict[tuple[float, str], Score] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    finished: list[float] = field(default_factory=list)  # the points that have all their trials

    def add(self, value: float, batch: Batch) -> bool:
        """Tell whether this batch finishes its point."""
        self.failures = batch.failures | self.failures
        for name, score in batch.scores.items():
            self.scores.setdefault((value, name), Score()).merge(score)
        if self.scores[value, ERROR_TERMS].count == self.study.trials:
            self.finished.append(value)
        return value in self.finished

    def rows(self) -> list[Row]:
        """Return a row for each method and bound at each finished point. A method has none where it failed."""
        rows = []
        for value in self.finished:
            place = {self.study.swept: int(value) if self.study.swept == "training_symbols" else value}
            for name in (*self.study.named, *BOUNDS):
                row = self.scores.get((value, name), Score()).row(name)
                if row["trials"] == self.study.trials:
                    rows.append(cast(Row, {**place, **row, "snr_db": self.study.points[value].snr_db}))
        return rows

    def _total(self, name: str) -> Score:
        total = Score()
        for value in self.finished:
            total.merge(self.scores.get((value, name), Score()))
        return total

    def seconds(self) -> dict[str, float]:
        """Return each method's processor time for one estimate."""
        totals = {name: self._total(name) for name in self.study.named}
        return {name: total.seconds / (total.count + total.missed) for name, total in totals.items() if total.seconds}

    def problems(self) -> dict[str, str]:
        """Return what went wrong with users' methods, by their names."""
        problems = {}
        for name, method in self.study.named.items():
            total = self._total(name)
            if total.missed and method not in PAPER_METHODS:
                trials = total.count + total.missed
                problems[name] = f"the method {name} gave NaN or no estimate in {total.missed} of {trials} trials"
        return problems | self.failures
