# SPDX-License-Identifier: GPL-3.0-or-later
"""The tracker's channel estimate.

The training symbols give the FFT windows' place, the DC offset, the noise and a first channel. The payload's decisions
refine it, and show how much it moves.
"""

from typing import NamedTuple

import numpy as np

from ...dsp.kernels.fft import fft
from ...dsp.kernels.jit import inlined, routine
from ...dsp.kernels.lanes import eights, get, put, total
from ...dsp.kernels.vectors import copy, energy_of, fill, inner, is_finite, phasor, power, scaled, trimmed_mean
from ...paper import kim
from ...paper.interference import dc_offset, level, project, significant_multiple
from ...paper.training import channel_centre, strongest
from ...signals.standard import Format
from .state import Cells, Channel, Head, Layout, Start, Symbol, Track
from .symbol_steps import Prediction, load, misfit, transform, turn

_SAFE_DECISION = 3.1  # (half distance)² / noise at which one decision in 80 is wrong on each axis
_NOISY = 8.0  # times the usual error
_MOVING_DIMENSIONS = 2.5  # real ones over which a few moving paths spread the change that is not phase, delay or gain
_CERTAIN_DECISION = 20  # margin above which wrong decisions are too rare to matter


@routine
def solve(noise: float, basis: np.ndarray, channel: Channel, work: np.ndarray, out: np.ndarray) -> None:
    """Fit a short response to the running sums, and keep of the rest as much as stands above the noise."""
    raw = work[0]
    expected = 0.0
    count = 0.0
    rest = 0.0
    for i in eights(raw):
        weight = get(channel.weights, i)
        share = weight / (weight * weight + 1e-30)
        put(raw, i, get(channel.sums, i) * share)
        expected = expected + share
        count = count + (share > 0)
    project(raw, basis, out, work[1])
    for i in eights(raw):
        rest += power(get(raw, i) - get(out, i))
    expected = noise * total(expected) * (1 - len(basis) / total(count))
    rest = total(rest)
    keep = max(0.0, 1 - expected / rest) if rest > 0 else 0.0
    for i in eights(raw):
        put(out, i, get(out, i) + (get(raw, i) - get(out, i)) * keep)


@routine
def invert(channel: Channel) -> None:
    for i in eights(channel.gains):
        gains = get(channel.gains, i)
        put(channel.inverse, i, gains.conjugate() * (1 / (power(gains) + 1e-20)))


@routine
def refit(track: Track, basis: np.ndarray, channel: Channel, symbol: Symbol) -> None:
    """Solve the channel anew. Its phase and delay stay as they were, because those are the filters' to follow."""
    solved = symbol.spare[2]
    solve(max(track.noise, track.usual_errors / max(track.tally.kept, 1.0)), basis, channel, symbol.spare, solved)
    fit = misfit(solved, channel.gains, channel.used, channel.offsets)
    turn(solved, channel.offsets, fit.phase, fit.slope, 1.0, channel.gains)
    invert(channel)


@routine
def choose_carriers(track: Track, half_distance: float, cells: Cells, channel: Channel) -> None:
    """Use the pilots, and the carriers on which decisions are safe.

    They stay the same through the frame, or the channel's error would bend the slope.
    """
    gains = channel.gains
    used = channel.used
    mean = energy_of(channel.gains) / len(cells.columns)
    weights = moment = spread = trusted = 0.0
    for i in range(len(gains)):
        margin = power(gains[i]) * half_distance**2 * channel.quiet[i] / track.noise
        is_pilot = cells.pilots[0, i] != 0 and cells.data[-1, i] == 0
        used[i] = channel.quiet[i] * (is_pilot or margin > _SAFE_DECISION)
        channel.alive[i] = power(gains[i]) > min(track.noise, mean / 4)
        weight = used[i] * power(gains[i])
        weights = weights + weight
        moment = moment + weight * cells.numbers[i]
        trusted += weight
        if not is_pilot and _SAFE_DECISION < margin <= _CERTAIN_DECISION:
            # Wrong decisions follow a phase error part of the way, and so hide it.
            trusted -= weight * 1.5 * np.sqrt(margin) * np.exp(-0.7 * margin)
    for i in range(len(gains)):
        channel.offsets[i] = cells.numbers[i] - moment / weights
        spread += used[i] * power(gains[i]) * channel.offsets[i] ** 2
    track.centre = moment / weights
    track.total = weights
    track.spread = spread
    track.trust = trusted / weights


@inlined
def add_errors(track: Track, channel: Channel, symbol: Symbol) -> None:
    """Add a symbol's errors to each carrier's."""
    for i in eights(channel.errors):
        error = power(get(symbol.aligned, i) - get(symbol.expected, i))
        put(channel.errors, i, get(channel.errors, i) + error * (get(channel.weights, i) > 0))
    track.tally.error_symbols += 1


@routine
def weigh_noisy_carriers(track: Track, channel: Channel) -> float:
    """Test that the errors were white. If not, set `quiet` from them and return the usual error; else return 0."""
    errors = channel.errors
    symbols = track.tally.error_symbols
    usual, count = trimmed_mean(errors, 3.0)
    limit = max(usual * max(_NOISY, 16 / np.sqrt(symbols)), 1e-3 * symbols * energy_of(channel.gains) / count)
    is_uneven = False
    for i in range(len(errors)):
        is_uneven |= errors[i] * channel.used[i] > limit
    if not is_uneven:
        return 0.0
    for i in range(len(errors)):
        channel.quiet[i] = min(1.0, 2 * usual / (errors[i] + 1e-30))
    return usual / symbols


@routine
def unevenness(track: Track, channel: Channel) -> float:
    """Return how much larger the errors are where the slope rests on them than on average, if that is no chance."""
    levered = errors = count = 0.0
    for i in range(len(channel.errors)):
        error = channel.errors[i] * channel.used[i]
        levered += error * channel.used[i] * power(channel.gains[i]) * channel.offsets[i] ** 2
        errors = errors + error
        count = count + (channel.used[i] > 0)
    ratio = levered / track.spread / (errors / count)
    return ratio if ratio > 1 + 4 / np.sqrt(count * track.tally.error_symbols) else 1.0


@routine
def mark_half_way(track: Track, channel: Channel) -> None:
    copy(channel.sums, channel.early_sums)
    copy(channel.weights, channel.early_weights)
    track.early_weight = 1


@routine
def motion(track: Track, noise: float, basis: np.ndarray, channel: Channel, symbol: Symbol) -> float:
    """Return the variance that a moving channel adds to the slope's rate.

    Moving paths change the channel's mean delay, which looks like an SFO. They also change its shape, by about as much,
    and that shows between the frame's halves.
    """
    if not (track.early_weight and len(basis)):
        return 0.0
    change = symbol.spare[0]
    smooth = symbol.spare[1]
    expected = 0.0
    count = 0.0
    for i in range(len(change)):
        early = channel.early_weights[i]
        change[i] = 0
        late = channel.weights[i] - track.early_weight * early
        if channel.used[i] == 1 and late > 0:
            late_sum = channel.sums[i] - scaled(channel.early_sums[i], track.early_weight)
            change[i] = scaled(late_sum, 1 / late) - scaled(channel.early_sums[i], 1 / early)
            expected = expected + noise / late + noise / early
            count = count + 1
    along = 0.0
    for i in range(len(change)):
        along += (change[i] * channel.gains[i].conjugate()).real / track.total
    for i in range(len(change)):
        change[i] -= scaled(channel.gains[i], along * (channel.used[i] == 1))
    project(change, basis, smooth, symbol.spare[2])
    # Noise and distortion lie as densely outside a short response as inside. Motion lies inside.
    outside = (energy_of(change) - energy_of(smooth)) / max(count - len(basis), 1.0)
    floor = max(expected / max(count, 1.0), outside) * len(basis)
    if not energy_of(smooth) > floor * (1 + 4 / np.sqrt(len(basis))):
        return 0.0
    return (energy_of(smooth) - floor) / _MOVING_DIMENSIONS / track.spread / (track.time / 2) ** 2


_LEAST_NOISE = 1e-11  # what single precision leaves, at the level that `scale` sets


class Preamble(NamedTuple):
    """What `acquire` works in. The first three have a row a training symbol."""

    spectra: np.ndarray
    spoiled: np.ndarray
    marks: np.ndarray  # what a DC offset of 1 gives
    mark: np.ndarray
    equalised: np.ndarray  # by carrier: both symbols, and two spare rows


@routine
def make_preamble(layout: Layout) -> Preamble:
    rows = np.empty((7, len(layout.numbers)), np.complex64)
    return Preamble(rows[:2], rows[2:4], rows[4:6], rows[6], np.empty((4, len(layout.carriers)), np.complex128))


@routine
def _transform(windows: np.ndarray, head: Head, offset: int, layout: Layout, out: np.ndarray) -> None:
    per_sample = 2 * np.pi / layout.size
    ahead = Prediction(head.window + offset, head.removed, per_sample * head.removed * offset, -per_sample * head.delay)
    transform(windows, ahead, 1.0, layout, out)


@routine
def _spectrum(x: np.ndarray, head: Head, offset: int, layout: Layout, symbol: Symbol) -> None:
    """Transform the window `offset` samples after the first one into `symbol.seen`."""
    load(x, head.window + offset, layout.size, head.dc, head.scale, symbol.windows[0])
    _transform(symbol.windows, head, offset, layout, symbol.seen)


@routine
def _place_window(
    x: np.ndarray, head: Head, offset: int, prefix: int, training: np.ndarray, layout: Layout, symbol: Symbol
) -> None:
    """Move the windows so that the channel lies in the middle of a prefix, by the training symbol at `offset`."""
    head.delay = 0
    _spectrum(x, head, offset, layout, symbol)
    for i in range(layout.size):
        symbol.seen[i] = symbol.seen[i].conjugate() * training[i]
    fft(symbol.seen, symbol.sent, layout.plan)
    response = symbol.sent[: layout.size]
    peak = strongest(response, layout.cp_len // 2, layout.cp_len // 2 + 1)
    head.window += int(np.floor(channel_centre(response, peak, prefix, layout.reach) - prefix / 2 + 0.5))
    head.delay = prefix / 2


@routine
def _both_spectra(x: np.ndarray, head: Head, cells: Cells, layout: Layout, preamble: Preamble, symbol: Symbol) -> None:
    """Transform both training symbols, without a change of gain between them, and without DC if there is any."""
    size = layout.size
    a = symbol.windows[0]
    b = symbol.sent
    spectra, spoiled, marks, mark, _ = preamble
    advance = 2 * np.pi * head.removed * layout.lag / size
    load(x, head.window, size, 0j, head.scale, a)
    load(x, head.window + layout.lag, size, 0j, head.scale, b)
    if layout.identical:
        level(a[:size], b[:size])
    _transform(symbol.windows, head, 0, layout, spectra[0])
    copy(b, a)
    _transform(symbol.windows, head, layout.lag, layout, spectra[1])
    fill(a, 1.0)
    _transform(symbol.windows, head, 0, layout, mark)
    later = phasor(-advance)
    for i in range(len(mark)):
        marks[0, i] = mark[i]
        marks[1, i] = mark[i] * later
        spoiled[0, i] = spectra[0, i]
        spoiled[1, i] = spectra[1, i]
    offset = dc_offset(spoiled, marks, cells.training, cells.basis, size, symbol.spare)
    head.dc = offset * (1 / head.scale)
    for i in range(size):
        spectra[0, i], spectra[1, i] = spectra[0, i] - offset * mark[i], spectra[1, i] - offset * later * mark[i]


@routine
def _fit(spectra: np.ndarray, layout: Layout, rows: np.ndarray) -> kim.Fit:
    for m in range(2):
        for i in range(len(layout.carriers)):
            rows[m, i] = spectra[m, layout.places[i]] * layout.equalisers[m, i]
    return kim.fit(rows[0], rows[1], layout.carriers, 2 * np.pi * layout.lag / layout.size, 0.0, rows[2:])


@routine
def _from_two_symbols(
    x: np.ndarray, cells: Cells, layout: Layout, head: Head, sums: np.ndarray, preamble: Preamble, symbol: Symbol
) -> None:
    size = layout.size
    lag = layout.lag
    spectra = preamble.spectra
    _place_window(x, head, 0 if layout.identical else lag, layout.cp_len, cells.training[1], layout, symbol)
    _both_spectra(x, head, cells, layout, preamble, symbol)
    found = _fit(spectra, layout, preamble.equalised)
    numbers = cells.numbers
    head.noise = max(found.noise, _LEAST_NOISE)
    head.usable = is_finite(found.noise + found.slope_var)
    turn(spectra[0], numbers, -found.phase / 2, -found.slope / 2, 1.0, symbol.seen)
    turn(spectra[1], numbers, found.phase / 2, found.slope / 2, 1.0, symbol.sent)
    for i in range(size):
        sums[i] = symbol.seen[i] * cells.training[0, i].conjugate() + symbol.sent[i] * cells.training[1, i].conjugate()

    # Without given deviations, a start that the preamble does not bear out counts as that much less certain.
    per_sample = 2 * np.pi / size
    head.phase_rate_var = (found.centre_var + (found.phase + found.centre * found.slope) ** 2) / lag**2
    head.slope_rate_var = (found.slope_var + (found.slope - per_sample * lag * head.sfo) ** 2) / lag**2


@routine
def _interpolate(spectrum: np.ndarray, layout: Layout, gains: np.ndarray) -> None:
    """Write the channel that a single sync word shows to `gains`. Leave in `spectrum` what it does not explain."""
    fill(gains, 0.0)
    for i in range(len(layout.places)):
        for j in range(layout.word_places.shape[1]):
            gains[layout.places[i]] += spectrum[layout.word_places[i, j]] * layout.word_weights[i, j]
    for i in range(len(spectrum)):
        spectrum[i] = (spectrum[i] - gains[i] * layout.word[i]) * (i < layout.size)


@routine
def _from_one_word(
    x: np.ndarray, cells: Cells, layout: Layout, head: Head, sums: np.ndarray, preamble: Preamble, symbol: Symbol
) -> None:
    """Interpolate the channel between the word's carriers. What that leaves shows the DC offset and the noise."""
    rest = symbol.seen
    mark = preamble.mark
    marked_gains = preamble.marks[0]
    _place_window(x, head, 0, layout.cp_len, layout.word, layout, symbol)
    _spectrum(x, head, 0, layout, symbol)
    fill(symbol.windows[0], 1.0)
    _transform(symbol.windows, head, 0, layout, mark)
    _interpolate(rest, layout, sums)
    _interpolate(mark, layout, marked_gains)
    offset = significant_multiple(inner(mark, rest), energy_of(mark), energy_of(rest) / layout.size)
    head.dc = offset * (1 / head.scale)
    noise = 0.0
    empty = 0
    for place in layout.places:
        sums[place] = (sums[place] - offset * marked_gains[place]) * power(cells.training[1, place])
        if layout.word[place] == 0:
            noise += power(rest[place] - offset * mark[place])
            empty += 1
    head.noise = max(noise / max(empty, 1), _LEAST_NOISE)
    head.usable = is_finite(noise)


@routine
def acquire(
    x: np.ndarray,
    frame: Start,
    cells: Cells,
    layout: Layout,
    head: Head,
    sums: np.ndarray,
    preamble: Preamble,
    symbol: Symbol,
) -> None:
    """Fill `head`, and `sums` with Σ received·sent* as the channel is midway between the training symbols."""
    size = layout.size
    lag = layout.lag
    head.window = frame.start - layout.cp_len // 2
    head.origin = lag / 2
    head.dc = 0
    head.start = frame.start
    head.ignores_sfo = frame.ignores_sfo
    head.removed = frame.cfo * (1 + frame.sfo)
    head.sfo = frame.sfo
    head.scale = 1 / np.sqrt(energy_of(x[head.window + lag : head.window + lag + size]))
    head.usable = 0 < head.scale < np.inf and abs(frame.cfo) <= size and abs(frame.sfo) < 0.1
    if not head.usable:
        return
    if lag:
        _from_two_symbols(x, cells, layout, head, sums, preamble, symbol)
    else:
        _from_one_word(x, cells, layout, head, sums, preamble, symbol)
    per_sample = 2 * np.pi / size
    if is_finite(frame.cfo_std + frame.sfo_std):
        head.phase_rate_var = (per_sample * frame.cfo_std) ** 2
        head.slope_rate_var = (per_sample * frame.sfo_std) ** 2


@routine
def retrain(
    x: np.ndarray, form: Format, cells: Cells, layout: Layout, head: Head, sums: np.ndarray, symbol: Symbol
) -> None:
    """Take the channel from the payload's own training symbol. It may have been sent from other antennas."""
    head.window = head.start - layout.cp_len // 2
    head.origin = form.training
    _place_window(x, head, form.training, form.prefix, cells.training[1], layout, symbol)
    _spectrum(x, head, form.training, layout, symbol)
    for i in range(layout.size):
        sums[i] = symbol.seen[i] * cells.training[1, i].conjugate()
