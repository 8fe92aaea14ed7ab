# SPDX-License-Identifier: GPL-3.0-or-later
"""Recursive least squares over channel, CFO and SFO, after Nguyen-Le, Le-Ngoc and Ko (the paper's reference [4]).

With the CFO taken out before the FFT, equation (2) reads Y(k) = X(k)·H(k)·e^(j(φ + (k − c)·β)). The common phase φ
grows with the CFO, and the slope β = 2πτ/N with the timing drift τ = ηt. Linearised about the current estimate, and
with c the centre of the channel's power, the information matrix falls into three blocks:

- the channel's shape, with its own phase and delay held fixed: running sums a carrier, fitted by a short response;
- (β, its rate), which gives η;
- (φ, its rate), which gives ε. Only this block has process noise, so phase noise cannot reach η.

So the joint update costs O(K) a symbol. Noise variances are in units of the preamble's, and rescaled at the end.
"""

from typing import NamedTuple

import numpy as np

from ...dsp import filters
from ...dsp.kernels.jit import inlined, routine
from ...dsp.kernels.vectors import copy, energy_of, fill, is_finite, power, warm
from ...signals.constellations import constellation
from ...signals.standard import OPEN_ENDED, Format
from . import channel_fit
from . import symbol_steps as steps
from .state import (
    ENDS_EARLY,
    LOST,
    NEEDS_SAMPLES,
    TOO_WEAK,
    TRACKED,
    WRONG_POINTS,
    WRONG_SIGNS,
    Cells,
    Channel,
    Layout,
    Outcome,
    Symbol,
    Tally,
    Track,
)

_MOST_IN_A_ROW = 3  # symbols out of lock
_MOST_COASTED = 12  # the same, for a packet that gets a second try
_WORST_EVM_DB = 0.0  # errors as strong as the points
_FAINT = 0.2  # of the power that is due: the frame has ended
_PILOTS_NEAR = 0.2  # error, as a share of their power, within which pilots fit but for their signs
_PILOTS_EXACT = 0.05  # the same, within which only the data can be at fault
_STILL_SENT = 0.7  # gain below which an open-ended frame has ended
_MOST_BAD = 0.2  # share of a frame's symbols that may be out of lock
_MAIN_CAUSE = 0.6  # share of the bad symbols that one cause must explain to be named


class Job(NamedTuple):
    """One frame, and where its results go."""

    x: np.ndarray
    form: Format
    most: int  # payload symbols
    forgetting: float
    equalised: np.ndarray  # flat, a symbol after another
    history: np.ndarray  # (cfo, sfo) at the start and after each symbol; empty if not wanted
    received: np.ndarray  # a row a symbol, before the equaliser. If wanted, a lost lock does not end the frame at once


@routine
def begin(track: Track, sums: np.ndarray, half_distance: float, cells: Cells, channel: Channel, symbol: Symbol) -> None:
    """Start the channel and the filters from `track.head`, for decisions at this distance."""
    head = track.head
    per_sample = 2 * np.pi / cells.size
    trained = 0.0
    carriers = 0
    copy(sums, channel.sums)
    for i in range(len(channel.sums)):
        channel.weights[i] = power(cells.training[0, i]) + power(cells.training[1, i])
        trained += channel.weights[i]
        carriers += cells.training[1, i] != 0
    trained /= carriers  # symbols of unit power
    channel_fit.solve(track.noise, cells.basis, channel, symbol.spare, channel.gains)
    channel_fit.invert(channel)
    channel_fit.choose_carriers(track, half_distance, cells, channel)
    fill(channel.errors, 0.0)
    track.first_rate = per_sample * track.centre * head.sfo
    track.gain = 1
    filters.begin(track.phase, track.first_rate, track.noise / (2 * trained * track.total), head.phase_rate_var)
    filters.begin(track.slope, per_sample * head.sfo, track.noise / (2 * trained * track.spread), head.slope_rate_var)
    if head.ignores_sfo:
        filters.begin(track.slope, 0.0, 0.0, 0.0)
    track.line.weight = 1 / track.phase.value_var
    track.line.points = 1
    track.line.prior = 1 / head.phase_rate_var


@routine
def _offsets(track: Track, size: int) -> tuple[float, float]:
    per_sample = 2 * np.pi / size
    sfo = track.slope.rate / per_sample
    rate = track.first_rate + filters.line_slope(track.line, 1.0)[0]
    return (track.head.removed + rate / per_sample - track.centre * sfo) / (1 + sfo), sfo


@routine
def _note_failure(track: Track, lock: steps.LockTest, data: np.ndarray, channel: Channel, symbol: Symbol) -> bool:
    """Count a symbol that is out of lock under its cause, if it shows one. Tell whether its errors mean anything."""
    tally = track.tally
    heard = 0.0
    due = 0.0
    unsigned = 0.0
    pilots = 0.0
    for i in range(len(symbol.seen)):
        seen = symbol.seen[i]
        expected = symbol.expected[i]
        heard = heard + power(seen) * (channel.weights[i] > 0)
        due = due + power(channel.gains[i])
        if data[i] == 0 and power(expected) > 0:
            unsigned = unsigned + min(power(seen - expected), power(seen + expected))
            pilots = pilots + power(expected)
    is_faint = heard - track.noise * len(data) < _FAINT * due
    is_flipped = not is_faint and not lock.pilots_fit and unsigned < _PILOTS_NEAR * pilots
    tally.bad = tally.bad + 1
    tally.run = tally.run + 1
    tally.faint = tally.faint + is_faint
    tally.flipped = tally.flipped + is_flipped
    tally.foreign += not is_faint and lock.pilots_fit and not lock.data_fit and unsigned < _PILOTS_EXACT * pilots
    return not (is_faint or is_flipped)


@inlined
def _track_symbol(track: Track, m: int, job: Job, cells: Cells, sign: float, channel: Channel, symbol: Symbol) -> None:
    """Decide a demodulated symbol and, if it is in lock, update. Leave it equalised in `symbol.aligned`."""
    form = job.form
    row = m % len(cells.pilots)
    pilots = cells.pilots[row]
    data = cells.data[row]
    is_header = m < form.headers
    points = constellation(form.header_points if is_header else form.points)
    amplitude = form.header_amplitude if is_header else form.amplitude
    may_step = form.symbols != OPEN_ENDED
    jump, gain, agreement = steps.follow_pilots(track, cells.pilot_places, pilots, sign, channel, symbol.seen, may_step)
    phase = track.phase.value + jump
    slope = track.slope.value
    if form.partial and m == form.headers + form.symbols - 1:
        copy(symbol.seen, symbol.aligned)
        if len(job.received):
            copy(symbol.aligned, job.received[m])
        steps.equalise(symbol.aligned, amplitude, data, channel, symbol)
        return
    steps.decide(pilots, sign, data, points, amplitude, channel, symbol)
    fit = steps.misfit(symbol.seen, symbol.expected, channel.used, channel.offsets)
    gain_var = max(track.noise, track.recent_error) / (2 * fit.phase_power)
    drift = (
        fit.gain if 20 * gain_var + 2e-4 < (fit.gain - 1) ** 2 < (0.1 if form.symbols == OPEN_ENDED else 1.0) else 1.0
    )
    steps.turn(symbol.seen, channel.offsets, fit.phase, fit.slope, drift, symbol.aligned)
    lock = steps.check_lock(data, points.half_distance * amplitude, track.noise, channel, symbol)
    is_steady = abs(jump + fit.phase) < np.pi / 4 + 4 * np.sqrt(track.phase.value_var + gain_var)
    is_there = form.symbols != OPEN_ENDED or agreement >= 0 and fit.gain > _STILL_SENT
    is_good = lock.pilots_fit and lock.data_fit and is_steady and is_there
    if is_good or _note_failure(track, lock, data, channel, symbol):
        channel_fit.add_errors(track, channel, symbol)
    if is_good:
        steps.update(track, jump, fit, lock, job.forgetting, channel, symbol)
        track.gain *= gain * drift
        phase = track.phase.value - phase
        slope = track.slope.value - slope
    else:
        phase = 0.0
        slope = 0.0
        drift = 1.0
    steps.turn(symbol.seen, channel.offsets, phase, slope, drift, symbol.aligned)
    if len(job.received):
        copy(symbol.aligned, job.received[m])
    error = steps.equalise(symbol.aligned, amplitude, data, channel, symbol)
    if is_good or form.symbols != OPEN_ENDED:
        kept = m != form.headers  # the header's counts only where the payload fills no symbol
        track.evm = kept * track.evm + error
        track.evm_count = kept * track.evm_count + 1
        track.agreement += agreement


@routine
def _too_many(bad: float, symbols: int) -> bool:
    """A step in the gain spoils one symbol, which even a short frame may lose."""
    return bad > max(_MOST_BAD * symbols, 1.0 if symbols > 2 else 0.0)


@routine
def _cause(tally: Tally) -> int:
    for count, status in ((tally.flipped, WRONG_SIGNS), (tally.faint, ENDS_EARLY), (tally.foreign, WRONG_POINTS)):
        if count > _MAIN_CAUSE * tally.bad and count > 1:
            return status
    return LOST


@routine
def follow(track: Track, job: Job, cells: Cells, layout: Layout, channel: Channel, symbol: Symbol) -> tuple[int, int]:
    """Track a frame that has begun. Return a status, and its payload symbols or the length that `x` must have."""
    form = job.form
    size = layout.size
    tally = track.tally
    width = len(cells.columns)
    total = form.headers + job.most
    length = size + form.prefix
    is_open = form.symbols == OPEN_ENDED
    if not track.spread > 0:
        return TOO_WEAK, 0
    for m in range(total):
        if len(job.history):
            job.history[m, 0], job.history[m, 1] = _offsets(track, size)
        ahead = steps.predict(track, form.first + m * length, size, job.forgetting)
        if ahead.first < 0:
            return LOST, 0
        if ahead.first + size > len(job.x):
            return NEEDS_SAMPLES, ahead.first + size + int((m // 4 if is_open else total - 1 - m) * length * 0.998)
        warm(job.x, ahead.first + length, size)
        warm(job.equalised, (m - form.headers) * width, width)
        steps.demodulate(job.x, ahead, track, layout, symbol)
        if (
            m == 0 and form.headers and not track.head.ignores_sfo
        ):  # real preambles lie a little off the line through the later symbols
            track.slope.value_var += track.noise / (4 * track.spread)
        _track_symbol(
            track, m, job, cells, layout.polarity[(form.polarity + m) % len(layout.polarity)], channel, symbol
        )
        if m >= form.headers:
            out = job.equalised[(m - form.headers) * width :]
            for i in range(width):
                out[i] = symbol.aligned[cells.columns[i]]
        is_lost = tally.run >= _MOST_IN_A_ROW or (not is_open and _too_many(tally.bad, total))
        if is_lost and (not len(job.received) or tally.run >= _MOST_COASTED or tally.faint >= _MOST_IN_A_ROW):
            total = m + 1
            break
        if m + 1 == total // 2 >= 4 and not is_open:
            channel_fit.mark_half_way(track, channel)
        if m & (m + 1) == 0 or m % 16 == 15:
            channel_fit.refit(track, cells.basis, channel, symbol)
    if len(job.history):
        job.history[total, 0], job.history[total, 1] = _offsets(track, size)
    return _status(tally, form, total)


@routine
def _status(tally: Tally, form: Format, total: int) -> tuple[int, int]:
    if form.symbols == OPEN_ENDED:
        symbols = total - form.headers - int(tally.run)
        is_lost = symbols < 1 or _too_many(tally.bad - tally.run, symbols) or _cause(tally) == WRONG_SIGNS
    else:
        symbols = form.symbols
        is_lost = tally.run >= _MOST_IN_A_ROW or _too_many(tally.bad, form.headers + symbols) or tally.flipped > 1
    return (_cause(tally), 0) if is_lost or not tally.kept else (TRACKED, symbols)


@routine
def report(track: Track, cells: Cells, channel: Channel, symbol: Symbol, out: Outcome) -> bool:
    """Write the estimates to the Outcome `out`. Tell whether the frame as a whole bears them out."""
    size = cells.size
    kept = track.tally.kept
    carriers = len(cells.columns)
    per_sample = 2 * np.pi / size
    used = 0.0
    for weight in channel.used:
        used += weight > 0
    # The preamble's noise has about K degrees of freedom, and counts for as much as that.
    prior = carriers / (used * kept + carriers)
    noise_scale = (1 - prior) * track.usual_errors / kept / track.noise + prior
    is_surprised = track.surprise > noise_scale * (kept + 2 * np.sqrt(2 * kept))
    slope_var = track.slope.rate_var * (track.surprise / kept if is_surprised else noise_scale) / track.trust**2
    slope_var *= channel_fit.unevenness(track, channel)
    slope_var += channel_fit.motion(track, track.noise * noise_scale, cells.basis, channel, symbol)
    phase_var = filters.line_slope(track.line, noise_scale)[1] / track.trust**2
    out.cfo, out.sfo = _offsets(track, size)
    out.sfo_std = np.sqrt(slope_var) / per_sample
    out.cfo_std = np.sqrt(phase_var + (track.centre + out.cfo) ** 2 * slope_var) / per_sample
    noise = (1 - prior) * track.all_errors / kept + prior * track.noise
    out.snr_db = 10 * np.log10(energy_of(channel.gains) / (size * noise))
    out.evm_db = 10 * np.log10(track.evm / track.evm_count + 1e-20)
    # At a low SNR no single symbol can show a lost lock, but the frame's pilots together can.
    return track.agreement >= 0 and out.evm_db < _WORST_EVM_DB and is_finite(out.cfo_std + out.sfo_std + out.snr_db)
