# SPDX-License-Identifier: GPL-3.0-or-later
"""Walk along the stream: hand the screen's candidates to `verify`, and report each frame once.

Earlier frames then add a precise arrival time to each estimate, and the oscillators' phase noise to its deviation.
"""

from typing import NamedTuple

import numpy as np

from ...dsp.kernels.jit import Struct, kernel, routine
from ...dsp.kernels.vectors import copy, energy_of, power, ramp
from ...paper import kim
from ...paper.preamble_fit import Workspace, make_workspace
from ...paper.training import Template, impulse_response, strongest
from .screen import TILE, Screen, Tile, is_steady, make_tile, repetition
from .verify import Measurement, examine, reach_of

_REPEAT_HANDICAP = 2.5  # by which a candidate one symbol after another must leave less unexplained
_PLATEAU = 0.85  # of its higher neighbour, which a value on a plateau still reaches
_CLEAR_COEFFICIENT = 0.3  # below it noise makes plateaus too, so only peaks count


class Progress(Struct):
    next: int  # the next window to screen
    pending: bool  # whether a frame waits for rivals, in the slot after those that are done
    earliest: int  # that the next frame may start
    done: int  # slots filled by this call


_DECISIVE = 0.9  # no window that is partly something else can be explained this well


@routine
def _keep(space: Workspace, symbols: np.ndarray) -> None:
    copy(space.r0, symbols[0])
    copy(space.r1, symbols[1])
    copy(space.summed, symbols[2])


@routine
def _accept(progress: Progress, found: np.ndarray, known: Template) -> None:
    """Report the pending frame. The next one may come a preamble later, less the spread of its paths."""
    progress.earliest = (
        found[progress.done].start + known.guard + known.lag + known.further + known.size - max(known.cp_len, 2)
    )
    progress.pending = False
    progress.done = progress.done + 1


@routine
def _beats(candidate: Measurement, pending: Measurement, known: Template) -> bool:
    # A frame's second symbol and the next frame's first make as good a preamble as the frame itself.
    repeat = known.lag > known.size and abs(candidate.start - pending.start - known.lag) <= known.cp_len
    return (1 - candidate.share) * (_REPEAT_HANDICAP if repeat else 1) < 1 - pending.share


@routine
def _stands_out(values: np.ndarray, i: int, screen: Screen) -> bool:
    """Candidates are peaks and plateaus of the coefficient. Frames with no gap between them make one long plateau."""
    highest = max(values[i - 1], values[i + 1])
    return values[i] > screen.threshold and values[i] >= highest * (_PLATEAU if values[i] > _CLEAR_COEFFICIENT else 1.0)


class Search(NamedTuple):
    """A stretch of the stream, and where its frames go."""

    x: np.ndarray
    origin: int  # the index of its first sample
    max_cfo: float
    found: np.ndarray  # Measurement slots. The last one holds the candidate
    spectra: np.ndarray


@routine
def _weigh(search: Search, guess: int, lag: int, progress: Progress, known: Template, space: Workspace) -> None:
    """Examine a candidate, and make it the pending frame if it is the best so far."""
    found = search.found
    candidate = search.found[-1]
    is_frame = examine(search.x, guess, lag, False, search.max_cfo, known, space, candidate)
    candidate.start += search.origin
    is_new = is_frame and candidate.start >= progress.earliest
    if is_new and (not progress.pending or _beats(candidate, found[progress.done], known)):
        found[progress.done] = candidate
        progress.pending = True
        _keep(space, search.spectra[progress.done])
        if candidate.share > _DECISIVE:
            _accept(progress, found, known)


@routine
def _scan_tile(
    search: Search, progress: Progress, screen: Screen, known: Template, tile: Tile, space: Workspace
) -> bool:
    """Search the next windows. Return False once the samples or the slots have run out."""
    x = search.x
    origin = search.origin
    hop = screen.hop
    width = screen.hop * screen.blocks
    first = progress.next - origin - hop
    values = tile.values
    count = min((len(x) - first - width - screen.lag - screen.slips) // hop + 1, TILE)
    if count < 3:
        return False
    repetition(x, first, count, screen, tile)
    for i in range(1, count - 1):
        place = first + i * hop
        if progress.pending and origin + place > search.found[progress.done].start + known.lag + hop:
            _accept(progress, search.found, known)
        is_due = origin + place + known.guard + hop > progress.earliest
        if _stands_out(values, i, screen) and is_due and not is_steady(x, place, values[i], screen, tile.sums[-1]):
            guess = place + (width - known.repeat_len) // 2
            if guess + reach_of(known) + known.lag + known.further + known.size > len(x) or progress.done + 2 >= len(
                search.found
            ):
                return False
            _weigh(search, guess, tile.lags[i], progress, known, space)
        progress.next += hop
    return True


@kernel
def scan(
    x: np.ndarray,
    origin: int,
    state: np.ndarray,
    max_cfo: float,
    screening: tuple,
    tables: tuple,
    found: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Search `x`, whose first sample has the index `origin`, as far as the samples and the slots of `found` allow.

    `state` holds one Progress. A pending frame must be moved to slot 0 before the next call.
    """
    search = Search(x, origin, max_cfo, found, spectra)
    screen = Screen(*screening)
    known = Template(*tables)
    tile = make_tile(screen)
    space = make_workspace(known)
    state[0].done = 0
    while _scan_tile(search, state[0], screen, known, tile, space):
        pass


@kernel
def measure(x: np.ndarray, start: int, max_cfo: float, tables: tuple, found: np.ndarray, symbols: np.ndarray) -> bool:
    """Measure the frame that is known to start at `x[start]`. Return False if its samples are zero or not finite."""
    known = Template(*tables)
    out = found[0]
    space = make_workspace(known)
    if not examine(x, start - known.guard // 2, known.repeat_lag, True, max_cfo, known, space, out):
        return False
    out.window += out.start - start
    _keep(space, symbols)
    return True


_SAME_CHANNEL = 0.8  # of the similarity that noise leaves two frames through one channel
_LEAST_STEPS = 1.5  # more than one: the count fades, so two steps come to a little under 2


class Sender(Struct):
    cfo: float  # of its last frame, with the variance that noise gave it
    variance: float
    start: int
    steps: float  # from one of its frames to the next, with the sums of their weights and weighted variances
    weight: float
    seen: float
    expected: float


MOST_SENDERS = 32
_SAME_SENDER = 0.012  # subcarriers: four times the step between frames of real Wi-Fi radios
_USUAL_SCATTER = 0.002  # subcarriers; frames far noisier than this say little about it
_MEMORY = 100  # frames


@routine
def _time_arrival(frame: Measurement, summed: np.ndarray, known: Template, reference: np.ndarray) -> None:
    """Fill in the frame's arrival time to a fraction of a sample, against the channel of the frames before it.

    The strongest path alone would not do: two paths of like strength take turns. `reference` holds a received symbol
    moved to delay 0, and is replaced when the channel has changed.
    """
    size = known.size
    count = len(summed)
    to_slope = -2 * np.pi / known.size
    work = np.empty((2, size), np.complex128)
    carriers = np.empty((2, count), np.complex128)
    z = carriers[0]
    turn = carriers[1]
    snr = 2 * 10 ** (frame.snr_db / 10) * size / count
    for renew in range(2):
        against = known.training if renew else reference
        impulse_response(summed, against, known, work[0], work[1])
        delay = strongest(work[0], -frame.window, 1 if renew else min(known.cp_len + 1, known.period // 2))
        for i in range(count):
            z[i] = summed[i] * against[i].conjugate()
        slope, total, _, _ = kim.climb(z, known.carriers, to_slope * delay, turn)
        frame.timing = slope / to_slope + frame.window
        if renew:
            ramp(known.carriers, turn, 0.0, slope)
            for i in range(count):
                reference[i] = summed[i] * turn[i]
        elif power(total) > _SAME_CHANNEL * (snr / (1 + snr)) ** 2 * energy_of(summed) * energy_of(against):
            return


@routine
def _sender_of(frame: Measurement, senders: np.ndarray) -> tuple[int, bool]:
    """Return the sender with the nearest CFO and True, or the one heard longest ago and False."""
    nearest = oldest = 0
    for i in range(len(senders)):
        if abs(senders[i].cfo - frame.cfo) < abs(senders[nearest].cfo - frame.cfo):
            nearest = i
        if senders[i].start < senders[oldest].start:
            oldest = i
    reach = _SAME_SENDER + 5 * np.sqrt(frame.cfo_std**2 + senders[nearest].variance)
    return (nearest, True) if abs(senders[nearest].cfo - frame.cfo) < reach else (oldest, False)


@routine
def _add_phase_noise(frame: Measurement, senders: np.ndarray) -> None:
    """Widen the CFO's deviation by as much as its sender's frames scatter beyond their noise.

    Phase noise turns all carriers of a symbol alike, so one preamble cannot show it.
    """
    number, is_known = _sender_of(frame, senders)
    sender = senders[number]
    variance = frame.cfo_std**2
    kept = 1 - 1 / _MEMORY if is_known else 0.0
    expected = (variance + sender.variance) / 2
    weight = is_known / (expected + _USUAL_SCATTER**2)
    step = frame.cfo - sender.cfo if is_known else 0.0
    sender.steps = kept * sender.steps + is_known
    sender.weight = kept * sender.weight + weight
    sender.seen = kept * sender.seen + weight * step**2 / 2
    sender.expected = kept * sender.expected + weight * expected
    sender.cfo = frame.cfo
    sender.variance = variance
    sender.start = frame.start
    # Three deviations of the ratio that noise alone gives. Few steps tell little, so the excess is then taken larger.
    steps = sender.steps
    if steps > _LEAST_STEPS and sender.seen > sender.expected * (1 + 3 * np.sqrt(3 / steps) + 2 / steps):
        frame.cfo_std = np.sqrt(variance + (sender.seen - sender.expected) / sender.weight * (1 + 3 / sender.steps))


@kernel
def relate(found: np.ndarray, spectra: np.ndarray, tables: tuple, reference: np.ndarray, senders: np.ndarray) -> None:
    known = Template(*tables)
    for i in range(len(found)):
        _time_arrival(found[i], spectra[i, 2], known, reference)
        _add_phase_noise(found[i], senders)
