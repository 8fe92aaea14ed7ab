"""The detector's second stage: examine each candidate, measure it, and report each frame once."""

import numpy as np

from ..checks import MAX_SFO
from ..estimators import kim
from ..estimators.known_symbols import Template
from ..estimators.sequence_match import best_branch, breadth, channel_centre, explained, impulse_response, strongest
from ..estimators.window_repair import is_broken, remove_mean, remove_tone
from ..kernels.jit import kernel, routine
from ..kernels.vectors import angle_of, derotate, fft, inner, is_finite, phasor, power, ramp
from .screen import Screen, is_steady, repetition

# A measurement is a row of floats: `kim.offsets`' five, then these. Places count from the frame's `start`.
WINDOW, REMOVED, TONE, SHARE, TIMING, FIELDS = range(5, 11)
# The scanner's state: its next window, the start of a frame that waits for rivals, the earliest next start.
NEXT, PENDING, EARLIEST = range(3)
NOTHING = -(1 << 62)

_DECISIVE = 0.9  # no window that is partly something else can be explained this well


@routine
def _load(x: np.ndarray, first: int, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = x[first + i]
    remove_mean(out)


@routine
def _transform(
    window: np.ndarray, cfo: float, phase: float, known: Template, out: np.ndarray, work: np.ndarray
) -> None:
    turned, spectrum = work[0], work[1]
    derotate(window, turned, cfo, phase)
    fft(turned, spectrum, known.plan)
    for i in range(len(known.bins)):
        out[i] = spectrum[known.bins[i]]


@routine
def _examine(
    x: np.ndarray,
    guess: int,
    lag: int,
    trusted: bool,
    max_cfo: float,
    known: Template,
    row: np.ndarray,
    symbols: np.ndarray,
) -> int:
    """Measure the preamble whose first FFT window lies near `guess`. Return its start, or NOTHING if there is none.

    Fills `row`, and `symbols` with R0, R1 and their sum in phase. A `trusted` place is not tested, only measured.
    """
    size, count = known.size, len(known.carriers)
    windows, work = np.empty((3, size), np.complex128), np.empty((2, size), np.complex128)
    a, b, both = windows[0], windows[1], windows[2]
    r0, r1, summed = symbols[0], symbols[1], symbols[2]
    _load(x, guess, a)
    _load(x, guess + lag, b)
    phase = angle_of(inner(a, b))
    turn = phasor(-phase)
    for i in range(size):
        both[i] = a[i] + b[i] * turn
    if not 0 < inner(both, both).real < np.inf:
        return NOTHING
    cfo, alike = best_branch(both, phase / known.scale, max_cfo, known, work)
    # On anything else, count·alike² is exponential with a mean below 1. This spares most candidates the rest.
    if not trusted and count * alike * alike < min(5.0, count / 10):
        return NOTHING

    cfo = np.rint(cfo * 100) / 100  # on the paper's grid, so that the grid methods search the paper's points
    _transform(both, cfo, 0.0, known, summed, work)
    impulse_response(summed, known.training, known, both, work[0])
    reach = min(known.period // 2, max(known.guard, 1)) if trusted else known.period // 2
    peak = strongest(both, known.guard // 2, reach)
    shift = int(np.floor(channel_centre(both, peak, known) - known.guard / 2 + 0.5))
    _load(x, guess + shift, a)
    _load(x, guess + shift + known.lag, b)
    row[TONE] = remove_tone(a, b, known.plan, work)
    if not trusted and is_broken(a, b, both):
        return NOTHING

    _transform(a, cfo, 0.0, known, r0, work)
    _transform(b, cfo, known.scale * cfo, known, r1, work)
    scratch = np.empty((2, count), np.complex128)
    found = kim.fit(r0, r1, known.carriers, known.scale, count / size * (1 if np.isnan(row[TONE]) else 2), scratch)
    kim.offsets(found, known.scale, cfo, size, row)
    if not is_finite(row[0] + row[1] + row[2] + row[3] + row[4]):
        return NOTHING
    turned = scratch[0]
    ramp(known.carriers, turned, found.phase, found.slope)
    for i in range(count):
        turned[i] *= r1[i]
        summed[i] = r0[i] + turned[i]
    impulse_response(r0, known.training, known, a, both)
    impulse_response(turned, known.training, known, b, both)
    for i in range(size):
        both[i] = a[i] + b[i]
    peak = strongest(both, peak - shift, min(known.cp_len // 2 + 1, known.period // 2))
    row[SHARE] = explained(a, b, inner(r0, r0).real, inner(r1, r1).real, breadth(r0, turned), peak, known)
    row[WINDOW], row[REMOVED] = -peak, cfo
    # A sample lost between the symbols looks like a huge, precise SFO.
    if not trusted and (row[SHARE] == 0 or abs(row[1]) > 2 * MAX_SFO + 4 * row[3]):
        return NOTHING
    return guess + shift + peak


@kernel
def measure(x: np.ndarray, start: int, max_cfo: float, tables: tuple, row: np.ndarray, symbols: np.ndarray) -> bool:
    """Measure the frame that is known to start at `x[start]`. Return False if its samples are zero or not finite."""
    known = Template(*tables)
    found = _examine(x, start - known.guard // 2, known.lag, True, max_cfo, known, row, symbols)
    row[WINDOW] += found - start
    return found != NOTHING


@routine
def _time_arrival(row: np.ndarray, summed: np.ndarray, known: Template, reference: np.ndarray) -> None:
    """Fill in the frame's arrival time to a fraction of a sample, against the channel of the frames before it.

    The strongest path alone would not do: two paths of like strength take turns. `reference` holds a received symbol
    moved to delay 0, and is replaced when the channel has changed.
    """
    size, count, to_slope = known.size, len(summed), -2 * np.pi / known.size
    work, carriers = np.empty((2, size), np.complex128), np.empty((2, count), np.complex128)
    z, turn = carriers[0], carriers[1]
    snr = 2 * 10 ** (row[4] / 10) * size / count
    for renew in range(2):
        against = known.training if renew else reference
        impulse_response(summed, against, known, work[0], work[1])
        delay = strongest(work[0], int(-row[WINDOW]), 1 if renew else min(known.cp_len + 1, known.period // 2))
        for i in range(count):
            z[i] = summed[i] * against[i].conjugate()
        slope, total, _, _ = kim.climb(z, known.carriers, to_slope * delay, turn)
        row[TIMING] = slope / to_slope + row[WINDOW]
        if renew:
            ramp(known.carriers, turn, 0.0, slope)
            for i in range(count):
                reference[i] = summed[i] * turn[i]
        elif power(total) > 0.8 * (snr / (1 + snr)) ** 2 * inner(summed, summed).real * inner(against, against).real:
            return


@kernel
def time_arrivals(rows: np.ndarray, spectra: np.ndarray, tables: tuple, reference: np.ndarray) -> None:
    known = Template(*tables)
    for i in range(len(rows)):
        _time_arrival(rows[i], spectra[i, 2], known, reference)


@routine
def _keep(row: np.ndarray, symbols: np.ndarray, rows: np.ndarray, spectra: np.ndarray, slot: int) -> None:
    for i in range(FIELDS):
        rows[slot, i] = row[i]
    for j in range(3):
        for i in range(symbols.shape[1]):
            spectra[slot, j, i] = symbols[j, i]


@routine
def _accept(state: np.ndarray, known: Template) -> int:
    """Return the pending frame's start. The next one may come a preamble later, less the spread of its paths."""
    start = state[PENDING]
    state[PENDING] = NOTHING
    state[EARLIEST] = start + known.guard + known.lag + known.size - max(known.cp_len, 2)
    return start


@routine
def reach_of(known: Template) -> int:
    """Return how far `_examine` may move a window from its guess, in either direction."""
    return known.period // 2 + 2 * known.guard + 2


@kernel
def scan(
    x: np.ndarray,
    origin: int,
    state: np.ndarray,
    max_cfo: float,
    screening: tuple,
    tables: tuple,
    starts: np.ndarray,
    rows: np.ndarray,
    spectra: np.ndarray,
) -> int:
    """Search `x`, whose first sample has the index `origin`, from `state[NEXT]` as far as the samples allow.

    Return how many frames were written to `starts`, `rows` and `spectra`. The slot after them holds the pending frame,
    which must be in slot 0 at the next call. Stops early when the slots are used up.
    """
    screen, known = Screen(*screening), Template(*tables)
    hop, width = screen.hop, screen.hop * screen.blocks
    first = state[NEXT] - origin - hop
    count = (len(x) - first - width - screen.lag - screen.slips) // hop + 1
    count = min(count, (len(starts) - 2) * screen.blocks)
    if count < 3:
        return 0
    values, lags = repetition(x, first, count, screen)
    row, symbols, sums = np.empty(FIELDS), np.empty((3, len(known.carriers)), np.complex128), np.empty(8)
    done = 0
    for i in range(1, count - 1):
        place = first + i * hop
        if state[PENDING] != NOTHING and origin + place > state[PENDING] + known.lag + hop:
            starts[done] = _accept(state, known)
            done += 1
        # Candidates are peaks and plateaus of the coefficient. Frames with no gap between them make one long plateau.
        if (
            values[i] > screen.threshold
            and values[i] >= max(values[i - 1], values[i + 1]) * (0.85 if values[i] > 0.3 else 1.0)
            and origin + place + known.guard + hop > state[EARLIEST]
            and not is_steady(x, place, values[i], screen, sums)
        ):
            guess = place + (width - known.size) // 2
            if guess + reach_of(known) + known.lag + known.size > len(x) or done + 2 >= len(starts):
                break
            start = _examine(x, guess, lags[i], False, max_cfo, known, row, symbols)
            if start != NOTHING and origin + start >= state[EARLIEST]:
                wins = state[PENDING] == NOTHING
                if not wins:
                    # A frame's second symbol and the next frame's first make as good a preamble as the frame itself.
                    repeat = known.lag > known.size and abs(origin + start - state[PENDING] - known.lag) <= known.cp_len
                    wins = (1 - row[SHARE]) * (2.5 if repeat else 1) < 1 - rows[done, SHARE]
                if wins:
                    _keep(row, symbols, rows, spectra, done)
                    state[PENDING] = origin + start
                    if row[SHARE] > _DECISIVE:
                        starts[done] = _accept(state, known)
                        done += 1
        state[NEXT] += hop
    return done
