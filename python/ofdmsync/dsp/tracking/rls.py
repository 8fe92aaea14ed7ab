"""Recursive least squares over channel, CFO and SFO, after Nguyen-Le, Le-Ngoc and Ko (the paper's reference [4]).

With the CFO taken out before the FFT, equation (2) reads Y(k) = X(k)·H(k)·e^(j(φ + (k − c)·β)). The common phase φ
grows with the CFO, and the slope β = 2πτ/N with the timing drift τ = ηt. Linearised about the current estimate, and
with c the centre of the channel's power, the information matrix falls into three blocks:

- the channel's shape, with its own phase and delay held fixed: running sums a carrier, fitted by a short response;
- (β, its rate), which gives η;
- (φ, its rate), which gives ε. Only this block has process noise, so phase noise cannot reach η.

So the joint update costs O(K) a symbol. Noise variances are in units of the preamble's, and rescaled at the end.
"""

import numpy as np

from ..estimators.known_symbols import Template
from ..kernels.jit import kernel, routine
from ..kernels.vectors import angle_of, inner, is_finite, phasor, power, ramp
from . import symbol_steps
from .preamble_start import Layout, acquire, project

TRACKED, NEEDS_SAMPLES, TOO_WEAK, BAD_SIGNAL_FIELD, NOT_LEGACY, LOST = range(6)

_PHASE_WALK = 1e-3  # rad² a symbol (1.8° RMS) that the phase filter is ready to follow without the pilots' help
_NO_PILOTS = 1e-300  # their power then, so that nothing divides by zero


@routine
def _predict(state: np.ndarray, elapsed: float, forgetting: float, walk: float) -> None:
    """Move a (value, rate, P00, P01, P11) filter on."""
    state[0] += state[1] * elapsed
    state[2] = (state[2] + elapsed * (2 * state[3] + elapsed * state[4])) / forgetting + walk
    state[3] = (state[3] + elapsed * state[4]) / forgetting
    state[4] /= forgetting


@routine
def _update(state: np.ndarray, error: float, variance: float) -> float:
    """Take in a measurement that is `error` above the value. Return the squared error over its expectation."""
    total = state[2] + variance
    state[0] += state[2] / total * error
    state[1] += state[3] / total * error
    state[4] -= state[3] * state[3] / total
    state[2], state[3] = state[2] * variance / total, state[3] * variance / total
    return error * error / total


@routine
def _solve_channel(sums: np.ndarray, weights: np.ndarray, noise: float, basis: np.ndarray, out: np.ndarray) -> None:
    """Fit a short response to the running sums, and keep of the rest as much as stands above the noise."""
    raw = np.empty_like(sums)
    expected = 0.0
    for i in range(len(sums)):
        raw[i] = sums[i] * (1 / weights[i])
        expected += noise / weights[i]
    project(raw, basis, out)
    rest = inner(raw, raw).real - inner(out, out).real
    keep = max(0.0, 1 - expected * (1 - len(basis) / len(sums)) / rest) if rest > 0 else 0.0
    for i in range(len(sums)):
        out[i] += keep * (raw[i] - out[i])


@routine
def _extend(line: np.ndarray, forgetting: float, time: float, phase: float, weight: float) -> None:
    """Add a symbol to the sums of a line through the phases. The last two count the symbols and weigh the prior."""
    terms = (1.0, time, time * time, phase, phase * time, phase * phase, 1 / weight, 0.0)
    for i in range(len(line)):
        line[i] = forgetting * line[i] + weight * terms[i]


@routine
def _line_slope(line: np.ndarray, noise_scale: float) -> tuple[float, float]:
    """Return the line's slope, which is the CFO that we report, and its variance, phase noise included."""
    s0, s1, s2, p0, p1, p2, members = line[0], line[1], line[2], line[3], line[4], line[5], line[6]
    curvature = s2 - s1 * s1 / s0 + line[7]
    slope = (p1 - p0 * s1 / s0) / curvature
    variance = noise_scale / curvature
    # A random walk of variance q a symbol scatters by q·n/15 about the line, and adds 1.2·q/n to its slope's variance.
    scatter = p2 - p0 * p0 / s0 - slope * slope * curvature
    if members > 2 and scatter > noise_scale * (members + 3 * np.sqrt(2 * members)):
        variance += 1.5 * (scatter - noise_scale * members) / curvature
    return slope, variance


@routine
def _track(
    x: np.ndarray,
    start: int,
    initial: np.ndarray,
    symbols: int,
    levels: int,
    header: bool,
    forgetting: float,
    known: Template,
    carriers: Layout,
    equalised: np.ndarray,
    history: np.ndarray,
    channel: np.ndarray,
    result: np.ndarray,
) -> tuple[int, int]:
    """Track the frame at `x[start]` from `initial`: cfo, sfo and their deviations (NaN to take them from the preamble).

    Return TRACKED and the number of payload symbols, or NEEDS_SAMPLES and the length that `x` must have, or a failure.
    `history` gets (cfo, sfo) at the start and after each symbol. `result` gets cfo, sfo, their deviations, the SNR
    and the EVM in dB. With `header`, the SIGNAL field sets `symbols` and `levels`.
    """
    size, count, pilots = known.size, len(known.bins), carriers.pilots
    per_sample, length = 2 * np.pi / size, known.size + known.cp_len
    removed = initial[0] * (1 + initial[1])
    work, rows = np.empty((2, size), np.complex128), np.empty((6, count), np.complex128)
    seen, turn, sent, expected, sums, solved = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    weights, used, offsets = np.empty(count), np.empty(count), np.empty(count)

    window, dc, found = acquire(x, start, removed, known, carriers.basis, sums)
    noise = found.noise
    if not 0 < noise < np.inf:
        return TOO_WEAK, 0
    for i in range(count):
        weights[i] = 2 * power(known.training[i])
        sums[i] *= weights[i] * phasor(np.pi * removed)  # phases count from a window's middle from here on
    _solve_channel(sums, weights, noise, carriers.basis, channel)
    centre, total, spread = symbol_steps.choose_carriers(
        channel, noise, 1 if header else levels, known, pilots, used, offsets
    )

    # Without given deviations, a start that the preamble does not bear out counts as that much less certain.
    rate_var = (found.centre_var + (found.phase + centre * found.slope) ** 2) / known.lag**2
    slope_var = (found.slope_var + (found.slope - known.scale * initial[1]) ** 2) / known.lag**2
    if is_finite(initial[2] + initial[3]):
        rate_var, slope_var = (per_sample * initial[2]) ** 2, (per_sample * initial[3]) ** 2
    phase = np.array([0.0, per_sample * centre * initial[1], noise / (4 * total), 0.0, rate_var])
    slope = np.array([0.0, per_sample * initial[1], noise / (4 * spread), 0.0, slope_var])
    first_rate = phase[1]
    line = np.array([1 / phase[2], 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1 / rate_var])
    history[0, 0], history[0, 1] = initial[0], initial[1]

    error_sum = surprise = evm = time = agreement = 0.0
    bad = run = 0
    m, extra = 0, int(header)
    while m < symbols + extra:
        if not spread > 0:
            return TOO_WEAK, 0
        nominal = known.lag + (m + 1) * length
        elapsed, time = nominal - known.lag / 2 - time, nominal - known.lag / 2
        _predict(phase, elapsed, forgetting, _PHASE_WALK)
        _predict(slope, elapsed, forgetting, 0.0)
        sfo = slope[1] / per_sample
        move = int(np.rint(-slope[0] / per_sample / (1 + sfo)))  # the window follows the drifting symbol
        if not abs(move) < length + 0.01 * time:
            return LOST, 0
        first = window + nominal + move
        if first + size > len(x):
            # Until the SIGNAL field is read, the frame may end here.
            ahead = 0 if m < extra else int((symbols + extra - 1 - m) * length * 0.998)
            return NEEDS_SAMPLES, first + size + ahead
        cfo = removed + phase[1] / per_sample - centre * sfo
        symbol_steps.demodulate(x, first, dc, cfo, known, seen, work)
        tilt = slope[0] + per_sample * move * (1 + sfo)
        common = per_sample * (removed * nominal + cfo * move) + phase[0] - centre * slope[0]
        ramp(known.carriers, turn, common, tilt)

        # The pilots take out a phase jump before it can spoil the decisions.
        sign, along, strength = carriers.polarity[m % len(carriers.polarity)], 0j, _NO_PILOTS
        for i in range(count):
            seen[i] *= turn[i]
            if pilots[i] != 0:
                along += seen[i] * (channel[i] * pilots[i]).conjugate() * sign
                strength += power(channel[i] * pilots[i])
        jump = angle_of(along) * phase[2] / (phase[2] + noise / (2 * strength))
        agreement += along.real + _NO_PILOTS - strength / 2
        back = phasor(-jump)
        for i in range(count):
            seen[i] *= back

        if m < extra:
            symbols, levels = symbol_steps.read_signal(seen, channel, pilots)
            if not symbols:
                return BAD_SIGNAL_FIELD, 0
            # The carriers in use must stay the same through the frame, or the channel's error would bend the slope.
            before = centre
            centre, total, spread = symbol_steps.choose_carriers(channel, noise, levels, known, pilots, used, offsets)
            phase[0] += (centre - before) * slope[0]
            phase[1] += (centre - before) * slope[1]
            first_rate = phase[1]
            slope[2] += noise / (4 * spread)
        elif header and m <= 2 and levels == 1 and symbol_steps.is_rotated(seen, channel, pilots):
            return NOT_LEGACY, 0
        points = 1 if m < extra else levels
        symbol_steps.decide_all(seen, channel, pilots, sign, points, sent, expected)
        phase_error, slope_error, phase_info, slope_info = symbol_steps.misalignment(seen, expected, used, offsets)
        ramp(known.carriers, turn, phase_error - centre * slope_error, slope_error)
        for i in range(count):
            turn[i] *= seen[i]
        good, error = symbol_steps.judge(turn, expected, channel, pilots, used, noise, points)
        good &= abs(jump + phase_error) < np.pi / 4 + 4 * np.sqrt(phase[2] + noise / (2 * phase_info))

        if good:
            run = 0
            _extend(line, forgetting, time, phase[0] + jump + phase_error - first_rate * time, 2 * phase_info / noise)
            was_phase, was_slope = phase[0] + jump, slope[0]
            _update(phase, jump + phase_error, noise / (2 * phase_info))
            surprise += _update(slope, slope_error, noise / (2 * slope_info))
            error_sum += error / (1 + 0.5 / (m + 2))  # less the share that is the channel estimate's own error
            for i in range(count):
                if used[i]:
                    sums[i] = forgetting * sums[i] + turn[i] * sent[i].conjugate()
                    weights[i] = forgetting * weights[i] + power(sent[i])
            ramp(known.carriers, turn, phase[0] - was_phase - centre * (slope[0] - was_slope), slope[0] - was_slope)
            for i in range(count):
                seen[i] *= turn[i]
        else:
            bad, run = bad + 1, run + 1
            if run >= 3 or bad > 0.2 * (symbols + extra) or not is_finite(error):
                return LOST, 0
        if m >= extra:
            evm += symbol_steps.equalise(seen, channel, sent, pilots, equalised[m - extra])
        m += 1
        sfo = history[m, 1] = slope[1] / per_sample
        history[m, 0] = (removed + (first_rate + _line_slope(line, 1.0)[0]) / per_sample - centre * sfo) / (1 + sfo)
        if m & (m - 1) == 0 or m % 16 == 0:
            _solve_channel(sums, weights, max(noise, error_sum / max(m - bad, 1)), carriers.basis, solved)
            phase_error, slope_error, _, _ = symbol_steps.misalignment(solved, channel, used, offsets)
            ramp(known.carriers, turn, phase_error - centre * slope_error, slope_error)
            for i in range(count):
                channel[i] = solved[i] * turn[i]

    kept = m - bad
    # The preamble's noise has about K degrees of freedom, and counts for as much as that.
    dimensions = float(np.sum(used)) * kept
    noise_scale = (error_sum / noise / kept * dimensions + count) / (dimensions + count)
    sfo_scale = surprise / kept if surprise > noise_scale * (kept + 2 * np.sqrt(2 * kept)) else noise_scale
    cfo, sfo = history[m, 0], history[m, 1]
    rate_var, sfo_var = _line_slope(line, noise_scale)[1], slope[4] * sfo_scale / per_sample**2
    result[0], result[1] = cfo, sfo
    result[2], result[3] = np.sqrt(rate_var / per_sample**2 + (centre + cfo) ** 2 * sfo_var), np.sqrt(sfo_var)
    result[4] = 10 * np.log10(inner(channel, channel).real / (size * noise * noise_scale))
    result[5] = 10 * np.log10(evm / symbols + 1e-20)
    # At a low SNR no single symbol can show a lost lock, but the frame's pilots together can.
    if agreement < 0 or not is_finite(np.sum(result)):
        return LOST, 0
    ramp(known.carriers, turn, 0.0, per_sample * (window - start))  # delays count from `start`
    for i in range(count):
        channel[i] *= turn[i] * (np.sqrt(count) / size)
    return TRACKED, symbols


@kernel
def track(
    x: np.ndarray,
    starts: np.ndarray,
    initials: np.ndarray,
    options: tuple,
    tables: tuple,
    layout: tuple,
    rows: tuple,
    runs: tuple,
) -> int:
    """Track frames in turn, until one needs more samples or the outputs are full. Return how many were tried.

    `options` is (symbols, levels, header, forgetting). `rows` is (outcomes, results, channels), with a row a frame.
    `runs` is (equalised, history), in which the tracked frames follow each other.
    """
    known, carriers = Template(*tables), Layout(*layout)
    symbols, levels, header, forgetting = options
    (outcomes, results, channels), (equalised, history) = rows, runs
    used = steps = 0
    for i in range(len(starts)):
        if used + symbols > len(equalised) or steps + symbols + 2 > len(history):
            return i
        if x.size < starts[i] + known.lag + known.size + 2 * known.cp_len + 2:
            status, count = NEEDS_SAMPLES, starts[i] + known.lag + known.size + 2 * known.cp_len + 2
        elif abs(initials[i, 0]) <= known.size and abs(initials[i, 1]) < 0.1:
            status, count = _track(
                x, starts[i], initials[i], symbols, levels, header, forgetting, known, carriers,
                equalised[used:], history[steps:], channels[i], results[i],
            )  # fmt: skip
        else:
            status, count = TOO_WEAK, 0
        outcomes[i, 0], outcomes[i, 1] = status, count
        if status == NEEDS_SAMPLES:
            return i + 1
        if status == TRACKED:
            used, steps = used + count, steps + count + 1 + header
    return len(starts)
