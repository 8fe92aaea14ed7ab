"""The tracker's steps on one symbol: predict, demodulate, decide, judge and update."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.fft import fft
from ..kernels.jit import inlined, routine
from ..kernels.vectors import angle_of, phasor, power, quick_phasor, scaled, single, single_complex
from ..signals.constellations import Constellation, snap
from . import filters
from .layout import Bins
from .state import Channel, Symbol

_PHASE_WALK = 1e-3  # rad² a symbol (1.8° RMS) that the phase filter is ready to follow without the pilots' help
_LARGEST_STEP = 12.0  # in the receiver's gain, as a ratio of amplitudes
_TO_CYCLES = 1 / (2 * np.pi)


class Prediction(NamedTuple):
    first: int  # the FFT window's first sample
    cfo: float
    phase: float  # at carrier 0 and the window's middle
    slope: float


class Misfit(NamedTuple):
    """seen ≈ gain·expected·e^(j(phase + slope·offset)), and the power on which each angle rests."""

    phase: float
    slope: float
    gain: float
    phase_power: float
    slope_power: float


class Verdict(NamedTuple):
    pilots_fit: bool
    data_fit: bool
    error: float  # power on a used carrier
    carriers: float  # how many are used
    confusion: float  # the data's error over the squared half distance


@routine
def predict(track: Any, nominal: int, size: int, forgetting: float) -> Prediction:
    """Move the filters on to the symbol that was sent `nominal` samples after the first. The window follows it."""
    per_sample, phase, slope, head = 2 * np.pi / size, track.phase, track.slope, track.head
    filters.advance(phase, nominal - head.origin - track.time, forgetting, _PHASE_WALK)
    filters.advance(slope, nominal - head.origin - track.time, forgetting, 0.0)
    track.time, sfo = nominal - head.origin, slope.rate / per_sample
    move = np.rint(-slope.value / per_sample / (1 + sfo))
    cfo = head.removed + phase.rate / per_sample - track.centre * sfo
    common = per_sample * (head.removed * nominal + cfo * move) + phase.value - track.centre * slope.value
    first = head.window + nominal + int(move) if abs(move) < 2 * size + 0.01 * track.time else -1
    return Prediction(first, cfo, common, slope.value + per_sample * (move * (1 + sfo) - head.delay))


@routine
def load(x: np.ndarray, first: int, dc: complex, scale: float, out: np.ndarray) -> None:
    samples, offset, factor = x[first:], single_complex(dc), single(scale)
    for n in range(len(out)):
        out[n] = scaled(samples[n] - offset, factor)


@routine
def turn(values: np.ndarray, offsets: np.ndarray, phase: float, slope: float, gain: float, out: np.ndarray) -> None:
    """Write values·e^(−j(phase + slope·offset)) / gain to `out`, which is another array."""
    cycles = -phase * _TO_CYCLES
    first, step, factor = single(cycles - np.floor(cycles)), single(-slope * _TO_CYCLES), single(1 / gain)
    for i in range(len(values)):
        out[i] = values[i] * scaled(quick_phasor(first + step * offsets[i]), factor)


@inlined
def transform(window: np.ndarray, ahead: Prediction, gain: float, bins: Bins, out: np.ndarray) -> None:
    """Take out the CFO, transform, and take out the phases and the gain. `window` is spoilt."""
    turn(window, bins.times, ahead.phase, 2 * np.pi * ahead.cfo / len(window), 1.0, out)
    fft(out, window, bins.plan)
    turn(window, bins.numbers, 0.0, ahead.slope, gain, out)


@inlined
def demodulate(x: np.ndarray, ahead: Prediction, track: Any, bins: Bins, symbol: Symbol) -> None:
    """Fill `symbol.seen` with the carriers, less all that was predicted."""
    load(x, ahead.first, track.head.dc, track.head.scale, symbol.aligned)
    transform(symbol.aligned, ahead, track.gain, bins, symbol.seen)


@inlined
def follow_pilots(
    track: Any, pilots: np.ndarray, sign: float, channel: Channel, seen: np.ndarray, steps: bool
) -> tuple[float, float, float]:
    """Take a jump of phase, and with `steps` of gain, out of `seen` before it can spoil the decisions.

    Return both, and how far the pilots agreed with the prediction: below 0 if they were nearer to nothing.
    """
    gains, quiet, total, strength = channel.gains, channel.quiet, single_complex(0), single(1e-30)
    heard = count = single(0)
    for i in range(len(seen)):
        expected, counts = gains[i] * pilots[i], single(1) if power(pilots[i]) > 0 else single(0)
        total += scaled(seen[i] * expected.conjugate(), quiet[i])
        strength, heard, count = (
            strength + power(expected) * quiet[i],
            heard + power(seen[i]) * quiet[i] * counts,
            count + counts,
        )
    along, noise = complex(total) * sign, max(track.noise, track.recent_error)
    discord = (heard - power(along) / strength) / max(count - 1.0, 1.0)  # a spur on one pilot must not pass for a jump
    variance = (discord if discord > 6 * noise else noise) / (2 * strength)
    jump = angle_of(along) * track.phase.value_var / (track.phase.value_var + variance) if along.real > 0 else 0.0
    gain = np.sqrt(power(along)) / strength
    if not (steps and (gain - 1) ** 2 > 24 * variance + 1e-3 and 1 / _LARGEST_STEP < gain * track.gain < _LARGEST_STEP):
        gain = 1.0
    back = single_complex(phasor(-jump) * (1 / gain))
    for i in range(len(seen)):
        seen[i] *= back
    return jump, gain, along.real / gain - strength / 2 + 1e-30


@inlined
def decide(
    pilots: np.ndarray,
    sign: float,
    data: np.ndarray,
    points: Constellation,
    amplitude: float,
    channel: Channel,
    symbol: Symbol,
) -> None:
    """Fill `symbol.sent` and `symbol.expected`."""
    seen, sent, inverse, up, down = symbol.seen, symbol.sent, channel.inverse, single(amplitude), single(1 / amplitude)
    for i in range(len(seen)):
        sent[i] = scaled(seen[i] * inverse[i], down)
    snap(sent, points)
    for i in range(len(seen)):
        sent[i] = scaled(sent[i], up * data[i]) + scaled(pilots[i], sign)
    for i in range(len(seen)):
        symbol.expected[i] = sent[i] * channel.gains[i]


@routine
def misfit(seen: np.ndarray, expected: np.ndarray, used: np.ndarray, offsets: np.ndarray) -> Misfit:
    along = single_complex(0)
    tilt = total = moment = spread = single(0)
    for i in range(len(seen)):
        z, weight = scaled(seen[i] * expected[i].conjugate(), used[i]), power(expected[i]) * used[i]
        along, tilt = along + z, tilt + z.imag * offsets[i]
        total, moment, spread = total + weight, moment + weight * offsets[i], spread + weight * offsets[i] * offsets[i]
    centre, gain = float(moment) / total, np.sqrt(float(power(along))) / total
    slope = (tilt - along.imag * centre) / (spread - moment * centre) / gain
    return Misfit(angle_of(complex(along)) - slope * centre, slope, gain, float(total), spread - moment * centre)


@inlined
def judge(data: np.ndarray, half_distance: float, noise: float, channel: Channel, symbol: Symbol) -> Verdict:
    """Tell whether `symbol.aligned` is in lock.

    Out of lock, the pilots' error is at least their power, and the data's two thirds of the squared half distance.
    """
    aligned, expected, used, gains = symbol.aligned, symbol.expected, channel.used, channel.gains
    errors = data_errors = pilot_power = data_power = carriers = data_carriers = single(0)
    for i in range(len(data)):
        counts = single(1) if used[i] * power(expected[i]) > 0 else single(0)
        error, strength = power(aligned[i] - expected[i]) * used[i] * counts, power(expected[i]) * used[i]
        errors, data_errors = errors + error, data_errors + error * data[i]
        pilot_power, data_power = (
            pilot_power + strength * (single(1) - data[i]),
            data_power + power(gains[i]) * used[i] * data[i],
        )
        carriers, data_carriers = carriers + counts, data_carriers + counts * data[i]
    pilots = carriers - data_carriers
    pilots_fit = not pilots or errors - data_errors <= 0.5 * pilot_power + noise * (pilots + 4 * np.sqrt(pilots))
    data_fit = data_errors <= 0.28 * half_distance**2 * data_power + noise * (
        data_carriers + 4 * np.sqrt(data_carriers)
    )
    confusion = data_errors / (half_distance**2 * data_power + 1e-30)
    return Verdict(pilots_fit, data_fit, errors / max(carriers - 1.0, 1.0), float(carriers), confusion)


@inlined
def update(
    track: Any, jump: float, fit: Misfit, verdict: Verdict, forgetting: float, channel: Channel, symbol: Symbol
) -> None:
    """Take a symbol that is in lock into the filters and the channel's sums. A far noisier one counts less."""
    error = verdict.error / (1 + 0.5 / (track.tally.kept + 2))  # less the share that is the channel estimate's own
    excess = error / max(track.noise, track.usual_errors / max(track.tally.kept, 1.0))
    excess = excess if track.tally.kept and excess > 4 + 8 / verdict.carriers else 1.0
    phase_var, slope_var = track.noise * excess / (2 * fit.phase_power), track.noise * excess / (2 * fit.slope_power)
    phase = track.phase.value + jump + fit.phase - track.first_rate * track.time
    filters.extend(track.line, forgetting, track.time, phase, 1 / phase_var)
    filters.correct(track.phase, jump + fit.phase, phase_var)
    track.confusion += verdict.confusion
    track.surprise += filters.correct(track.slope, fit.slope, slope_var)
    track.usual_errors, track.all_errors = track.usual_errors + error / excess, track.all_errors + error
    track.tally.kept, track.tally.run, track.recent_error = (
        track.tally.kept + 1,
        0,
        min(error, 4 * track.all_errors / (track.tally.kept + 1)),
    )

    sums, weights, used, aligned, sent = channel.sums, channel.weights, channel.used, symbol.aligned, symbol.sent
    keep, share = single(forgetting), single(1 / excess)
    for i in range(len(sums)):
        counts = share if used[i] > 0 else single(0)
        sums[i] = scaled(sums[i], keep) + scaled(aligned[i] * sent[i].conjugate(), counts)
        weights[i] = keep * weights[i] + power(sent[i]) * counts
    track.early_weight *= forgetting


@inlined
def equalise(values: np.ndarray, amplitude: float, data: np.ndarray, channel: Channel, symbol: Symbol) -> float:
    """Divide `values` by the channel and the amplitude. Return their mean squared distance from the decisions."""
    inverse, alive, sent, down = channel.inverse, channel.alive, symbol.sent, single(1 / amplitude)
    error, count = single(0), single(1e-30)
    for i in range(len(values)):
        value = scaled(values[i] * inverse[i], down * data[i])
        values[i] = value
        error, count = error + power(value - scaled(sent[i], down)) * data[i] * alive[i], count + data[i] * alive[i]
    return error / count
