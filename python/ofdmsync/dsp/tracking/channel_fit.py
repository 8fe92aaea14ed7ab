"""The tracker's channel: its shape, the carriers to rely on, and what its change says about the estimates."""

import numpy as np

from ..estimators.dc_offset import project
from ..kernels.jit import inlined, routine
from ..kernels.lanes import eights, get, put, total
from ..kernels.vectors import copy, energy_of, power, scaled, usual_of
from .layout import Cells
from .state import Channel, Symbol, Track
from .symbol_steps import misfit, turn

_SAFE_DECISION = 3.1  # (half distance)² / noise at which one decision in 80 is wrong on each axis
_NOISY = 8.0  # times the usual error
_MOVING_DIMENSIONS = 2.5  # real ones over which a few moving paths spread the change that is not phase, delay or gain
_CERTAIN_DECISION = 20  # margin above which wrong decisions are too rare to matter


@routine
def solve(noise: float, basis: np.ndarray, channel: Channel, work: np.ndarray, out: np.ndarray) -> None:
    """Fit a short response to the running sums, and keep of the rest as much as stands above the noise."""
    raw, expected, count, rest = work[0], 0.0, 0.0, 0.0
    for i in eights(raw):
        weight = get(channel.weights, i)
        share = weight / (weight * weight + 1e-30)
        put(raw, i, get(channel.sums, i) * share)
        expected, count = expected + share, count + (share > 0)
    project(raw, basis, out, work[1])
    for i in eights(raw):
        rest += power(get(raw, i) - get(out, i))
    expected, rest = noise * total(expected) * (1 - len(basis) / total(count)), total(rest)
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
    gains, used, mean = channel.gains, channel.used, energy_of(channel.gains) / len(cells.columns)
    weights = moment = spread = trusted = 0.0
    for i in range(len(gains)):
        margin = power(gains[i]) * half_distance**2 * channel.quiet[i] / track.noise
        is_pilot = cells.pilots[0, i] != 0 and cells.data[-1, i] == 0
        used[i] = channel.quiet[i] * (is_pilot or margin > _SAFE_DECISION)
        channel.alive[i] = power(gains[i]) > min(track.noise, mean / 4)
        weight = used[i] * power(gains[i])
        weights, moment = weights + weight, moment + weight * cells.numbers[i]
        trusted += weight
        if not is_pilot and _SAFE_DECISION < margin <= _CERTAIN_DECISION:
            # Wrong decisions follow a phase error part of the way, and so hide it.
            trusted -= weight * 1.5 * np.sqrt(margin) * np.exp(-0.7 * margin)
    for i in range(len(gains)):
        channel.offsets[i] = cells.numbers[i] - moment / weights
        spread += used[i] * power(gains[i]) * channel.offsets[i] ** 2
    track.centre, track.total, track.spread, track.trust = moment / weights, weights, spread, trusted / weights


@inlined
def survey(track: Track, channel: Channel, symbol: Symbol) -> None:
    """Add a symbol's errors to each carrier's."""
    for i in eights(channel.errors):
        error = power(get(symbol.aligned, i) - get(symbol.expected, i))
        put(channel.errors, i, get(channel.errors, i) + error * (get(channel.weights, i) > 0))
    track.tally.surveyed += 1


@routine
def weigh_noisy_carriers(track: Track, channel: Channel) -> float:
    """Test that the errors were white. If not, set `quiet` from them and return the usual error; else return 0."""
    errors, symbols = channel.errors, track.tally.surveyed
    usual, count = usual_of(errors, 3.0)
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
        errors, count = errors + error, count + (channel.used[i] > 0)
    ratio = levered / track.spread / (errors / count)
    return ratio if ratio > 1 + 4 / np.sqrt(count * track.tally.surveyed) else 1.0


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
    change, smooth, expected, count = symbol.spare[0], symbol.spare[1], 0.0, 0.0
    for i in range(len(change)):
        early, change[i] = channel.early_weights[i], 0
        late = channel.weights[i] - track.early_weight * early
        if channel.used[i] == 1 and late > 0:
            late_sum = channel.sums[i] - scaled(channel.early_sums[i], track.early_weight)
            change[i] = scaled(late_sum, 1 / late) - scaled(channel.early_sums[i], 1 / early)
            expected, count = expected + noise / late + noise / early, count + 1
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
