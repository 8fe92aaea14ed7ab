# SPDX-License-Identifier: GPL-3.0-or-later
"""A fine CFO and SFO from how each carrier's phase turns from symbol to symbol, with no decisions.

Raising a carrier's values to the power M takes the modulation away: 1 for pilots, 2 for BPSK, 4 for QPSK and QAM, and 8
for 8-PSK. If the symbols come δ samples later than the windows, carrier k then turns by M·(α − 2πkδ/N) a symbol, where
α is the CFO's part. Each carrier gives its own rate of turn, and a line through those gives α and δ.

The deviations come from the carriers' scatter about that line. So they also cover errors that come again in each frame.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...dsp.statistics import Estimate, scatter_of_mean
from .prefixes import Symbols
from .trend import FINEST_DELAY, Steps, fit_steps, without_jumps

POWERS = 1, 2, 4, 8
_LEAST_STRENGTH = 18.0  # of the turn from one symbol to the next, over what chance gives
_SIDE_LOBE = 0.7
_LEAST_CARRIERS = 3
_MOST_LEVERAGE = 0.9  # a line goes through any two pilots, and so shows nothing of their errors
_LONGEST_RUN = 256  # symbols, over which a channel is taken to stand still
_WEAK_PAIR = 0.3  # of the usual likeness of two symbols. Below it lies a jump, or a symbol of another kind
_PLAIN_PAIR = 3.5  # deviations that the usual likeness needs, for one pair to tell that
_STEADY_CARRIER = 5.0  # times chance, for a carrier to count as a pilot
_RIVAL = 25.0  # times the best power's variance. A vaguer fit may be a false lock
_DENIES = 2.0  # deviations
_PARTS = 6  # of the band and of the time, that are compared
_PIECES = 4  # of a run. Noise makes the slope's variance from them larger by the square of this
_LEAST_PIECE = 4  # symbols
_PIECES_DISAGREE = 5.0  # times that variance


class CarrierFit(NamedTuple):
    lateness: Estimate  # δ
    turn: Estimate  # α, in radians a symbol, up to a multiple of 2π/8


def spectra_of(x: np.ndarray, symbols: Symbols, size: int) -> np.ndarray:
    """Return a row of bins a symbol, from the middle of its prefix on. The fraction of a sample is made up for."""
    places = symbols.starts + (symbols.period.value - size) / 2
    firsts = np.clip(np.floor(places).astype(int), 0, len(x) - size)
    spectra = scipy.fft.fft(np.lib.stride_tricks.sliding_window_view(x, size)[firsts])
    return spectra * np.exp(2j * np.pi * np.outer(places - firsts, scipy.fft.fftfreq(size))).astype(np.complex64)


def _raised(cells: np.ndarray, power: int) -> np.ndarray:
    """A strong cell has less noise in its phase, and QAM's corners show its fourth power best. So those weigh more."""
    sizes = np.abs(cells) + 1e-20
    levels = np.sqrt(np.mean(sizes**2, axis=0))
    weights = np.minimum(sizes / levels, 1.4) ** (4 if power == 4 else 2) * np.minimum(levels / np.median(levels), 1.2)
    return ((cells / sizes) ** power * weights).astype(np.complex64)


def _line_through(sums: np.ndarray, carriers: np.ndarray, reach: float) -> tuple[float, float, float]:
    """Return the phase and the slope, within ±`reach`, that fit complex values a carrier best, and the fit's size.

    That is 0 for a side lobe of a far better fit beyond the reach.
    """
    size = 16 << int(np.ptp(carriers)).bit_length()
    grid = np.zeros(size, complex)
    grid[carriers] = sums
    slopes = 2 * np.pi * scipy.fft.fftfreq(size)
    fits = scipy.fft.fft(grid)
    sizes = np.abs(fits)
    at = int((sizes * (np.abs(slopes) <= max(reach, 2.1 * np.pi / size))).argmax())
    return float(np.angle(fits[at])), float(slopes[at]), float(sizes[at] * (sizes[at] > _SIDE_LOBE * sizes.max()))


class _Powers:
    """The raised cells, from which the turn α + β·k is taken out as it becomes known."""

    def __init__(self, cells: np.ndarray, carriers: np.ndarray, runs: np.ndarray, power: int) -> None:
        self.values = _raised(cells, power)
        self.carriers = carriers
        self.alpha = self.beta = 0.0
        self._cut(np.diff(runs, prepend=-1) != 0)

    def _cut(self, is_first: np.ndarray) -> None:
        numbers = np.arange(len(is_first))
        is_first = (numbers - np.maximum.accumulate(numbers * is_first)) % _LONGEST_RUN == 0
        self.firsts = np.flatnonzero(is_first)
        self.runs = np.cumsum(is_first) - 1
        self.numbers = numbers - (np.bincount(self.runs, numbers) / np.bincount(self.runs))[self.runs]

    def split(self, pieces: int) -> None:
        """Cut each run that is long enough into that many."""
        lengths = np.bincount(self.runs)[self.runs]
        places = np.arange(len(self.runs)) - self.firsts[self.runs]
        piece = np.where(lengths >= pieces * _LEAST_PIECE, places * pieces // lengths, 0)
        self._cut(np.diff(self.runs * pieces + piece, prepend=-1) != 0)

    def take_out(self, alpha: float, beta: float) -> None:
        self.alpha += alpha
        self.beta += beta
        self.values *= np.exp(-1j * np.outer(self.numbers, alpha + beta * self.carriers).astype(np.float32))

    def _pairs(self, lag: int) -> np.ndarray:
        return self.values[lag:] * self.values[:-lag].conj() * (self.runs[lag:] == self.runs[:-lag])[:, None]

    def lock(self, reach: float, redundancy: float) -> bool:
        """Take the turn out, from ever longer lags. Return whether there is one."""
        pairs = self._pairs(1)
        sums = pairs.sum(axis=0)
        alpha, beta, size = _line_through(sums, self.carriers, reach)
        if not size**2 > _LEAST_STRENGTH * redundancy * np.sum(np.abs(pairs) ** 2):
            return False
        self.take_out(alpha, beta)
        pairs = self._pairs(1)
        likeness = pairs.sum(axis=1) / (np.linalg.norm(pairs, axis=1) + 1e-20)
        usual = np.median(np.abs(likeness[likeness != 0]))
        if usual > _PLAIN_PAIR:
            self._cut(np.r_[True, np.abs(likeness) < _WEAK_PAIR * usual])
        lag = 2
        while lag <= np.quantile(np.bincount(self.runs)[self.runs], 0.7) / 2:
            alpha, beta, _ = _line_through(self._pairs(lag).sum(axis=0), self.carriers, 2 / np.ptp(self.carriers))
            self.take_out(alpha / lag, beta / lag)
            lag *= 2
        return True

    def _run_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.firsts, axis=0)

    def common_phases(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each symbol's phase against the rest of its run, with its variance."""
        products = self.values * (self._run_sums(self.values)[self.runs] - self.values).conj()
        sums = products.sum(axis=1) + 1e-20
        usual = (self._run_sums(np.abs(sums)) / np.bincount(self.runs))[self.runs]
        scatter = np.sum((products * (sums.conj() / np.abs(sums))[:, None]).imag ** 2, axis=1)
        return np.angle(sums), (scatter + 1e-9 * usual**2) / (np.abs(sums) * usual)

    def rates(self, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each run and carrier, the rate of turn that is left times its weight, and that weight."""
        values = self.values * np.exp(-1j * phases).astype(np.complex64)[:, None]
        sums = self._run_sums(values)
        moments = self._run_sums(values * self.numbers[:, None].astype(np.float32))
        curvatures = self._run_sums(values * (self.numbers**2)[:, None].astype(np.float32))
        counts = np.bincount(self.runs)[:, None]
        energies = self._run_sums(np.abs(values) ** 2)
        # Each carrier counts by its steady part over the rest: its SNR, after the power is taken.
        steady = np.maximum(np.sum(np.abs(sums) ** 2 - energies, axis=0), 0) / max(np.sum(counts * (counts - 1)), 1)
        rest = np.maximum(energies.sum(axis=0) / counts.sum() - steady, 1e-4 * steady + 1e-20)
        is_steady = np.sum(np.abs(sums) ** 2, axis=0) > _STEADY_CARRIER * energies.sum(axis=0)
        is_sparse = _LEAST_CARRIERS <= np.count_nonzero(is_steady) < len(is_steady) / 3
        weights = (
            (is_steady if is_sparse else 1.0)
            / (rest + 0.3 * np.median(rest[is_steady] if is_sparse else rest))
            / counts
        )
        return weights * (moments * sums.conj()).imag, weights * (
            (curvatures * sums.conj()).real - np.abs(moments) ** 2
        )


def _slope_over(
    carriers: np.ndarray, rates: np.ndarray, weights: np.ndarray
) -> tuple[Estimate, Estimate, float] | None:
    """Return the line through the carriers' rates: its value at their centroid, its slope, and that centroid."""
    own_rates = rates.sum(axis=0)
    own_weights = weights.sum(axis=0)
    centroid = float(own_weights @ carriers / own_weights.sum())
    offsets = carriers - centroid
    spread = own_weights @ offsets**2
    middle = own_rates.sum() / own_weights.sum()
    slope = own_rates @ offsets / spread
    misses = rates - weights * (middle + slope * offsets)
    own_misses = misses.sum(axis=0)
    count = np.sum(np.abs(own_weights) * offsets**2) ** 2 / np.sum(own_weights**2 * offsets**4)  # that matter
    few = (count + 1) / max(count - 2, 0.5) + (8 / count) ** 2  # few carriers know their own scatter badly
    by_carrier = few * np.sum((own_misses * offsets) ** 2) / spread**2
    leverage = np.max(own_weights / own_weights.sum() + own_weights * offsets**2 / spread)
    if not (spread > 0 < own_weights.sum() and 0 < by_carrier < math.inf and leverage < _MOST_LEVERAGE):
        return None  # too few carriers are steady
    variance = by_carrier
    # A moving channel turns neighbouring carriers alike, and lost samples all of one run.
    for part_misses, part_spreads in (
        (own_misses * offsets, own_weights * offsets**2),
        (misses @ offsets, weights @ offsets**2),
    ):
        parts = np.minimum(
            (np.cumsum(np.abs(part_spreads)) / np.abs(part_spreads).sum() * _PARTS).astype(int), _PARTS - 1
        )
        spreads = np.bincount(parts, part_spreads)
        is_used = spreads > spread / _PARTS / 4
        errors = np.bincount(parts, part_misses)[is_used] / spreads[is_used]
        variance += scatter_of_mean(errors, by_carrier * spread / spreads[is_used])
    if len(misses) >= _PARTS:  # paths that move from run to run, as on shortwave
        variance = max(variance, (1 + 6 / len(misses)) * np.sum((misses @ offsets) ** 2) / spread**2)
    middle_variance = few * np.sum(own_misses**2) / own_weights.sum() ** 2
    return Estimate(float(middle), float(middle_variance)), Estimate(float(slope), float(variance)), centroid


def _hidden_jump(powers: _Powers, variance: float, is_clear: bool) -> float:
    """Return the slope's variance from short pieces, if they disagree. The loss of a sample or two ends no run."""
    powers.split(_PIECES)
    line = _slope_over(powers.carriers, *powers.rates(powers.common_phases()[0] * is_clear))
    return line[1].variance if line and line[1].variance > _PIECES_DISAGREE * _PIECES**2 * variance else 0.0


def _fit_power(
    cells: np.ndarray, carriers: np.ndarray, symbols: Symbols, size: int, power: int, redundancy: float
) -> CarrierFit | None:
    powers = _Powers(cells, carriers, symbols.runs, power)
    per_sample = -2 * np.pi * power / size
    reach = 4 * math.sqrt(redundancy * symbols.period.variance) + 0.1 + (symbols.period.value - size) / 50
    if not powers.lock(abs(per_sample) * reach, redundancy):
        return None
    for _ in range(3):
        phases, variances = powers.common_phases()
        is_clear = np.median(variances) < 0.1  # else the common phases are mostly noise
        rates, weights = powers.rates(phases * is_clear)
        if not (line := _slope_over(carriers, rates, weights)):
            return None
        middle, slope, centroid = line
        steps = Steps(np.ones(len(phases) - 1), np.angle(np.exp(1j * np.diff(phases))), variances)
        common = fit_steps(steps, without_jumps(steps, np.diff(powers.runs) == 0)).slope
        powers.take_out(middle.value - slope.value * centroid + common.value * is_clear, slope.value)
    finest = FINEST_DELAY / np.ptp(powers.numbers)
    variance = slope.variance + _hidden_jump(powers, slope.variance, is_clear)
    turn_variance = max(middle.variance, common.variance) + centroid**2 * variance
    lateness = Estimate(powers.beta / per_sample, variance / per_sample**2 + finest**2)
    return CarrierFit(lateness, Estimate(powers.alpha / power, turn_variance / power**2))


def _covering(best: Estimate, rivals: list[Estimate], period: float) -> Estimate:
    """Widen an estimate that another denies. A preamble off the payload's constellation can make one power slip."""
    excesses = [
        math.remainder(rival.value - best.value, period) ** 2 - _DENIES**2 * (rival.variance + best.variance)
        for rival in rivals
    ]
    return Estimate(best.value, best.variance + max(0.0, *excesses))


@np.errstate(all="ignore")
def fit_carriers(
    cells: np.ndarray, carriers: np.ndarray, symbols: Symbols, size: int, redundancy: float
) -> CarrierFit | None:
    """Return the sharpest fit among the powers that leave a steady turn. `cells` has a column a carrier."""
    fits = [fit for power in POWERS if (fit := _fit_power(cells, carriers, symbols, size, power, redundancy))]
    if not fits:
        return None
    best = min(fits, key=lambda fit: fit.lateness.variance)
    rivals = [fit for fit in fits if fit.lateness.variance < _RIVAL * best.lateness.variance]
    return CarrierFit(
        _covering(best.lateness, [fit.lateness for fit in rivals], math.inf),
        _covering(best.turn, [fit.turn for fit in rivals], 2 * np.pi / POWERS[-1]),
    )


def redundancy_of(cells: np.ndarray) -> float:
    """Return how often the same symbols come. A third power leaves no data steady, unless they repeat."""
    values = _raised(cells, 3)
    pairs = values[1:] * values[:-1].conj()
    strengths = np.abs(pairs.sum(axis=0)) ** 2 / np.sum(np.abs(pairs) ** 2, axis=0)
    return max(1.0, float(np.median(strengths)) / math.log(2))
