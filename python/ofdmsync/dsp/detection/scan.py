"""Walk along the stream: hand the screen's candidates to `verify`, and report each frame once."""

from typing import NamedTuple

import numpy as np

from ..estimators.known_symbols import Template
from ..estimators.preamble_fit import Workspace, make_workspace
from ..kernels.jit import kernel, routine
from ..kernels.structs import Struct
from ..kernels.vectors import copy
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
    progress.earliest = found[progress.done].start + known.guard + known.lag + known.size - max(known.cp_len, 2)
    progress.pending, progress.done = False, progress.done + 1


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
    found, candidate = search.found, search.found[-1]
    is_frame = examine(search.x, guess, lag, False, search.max_cfo, known, space, candidate)
    candidate.start += search.origin
    is_new = is_frame and candidate.start >= progress.earliest
    if is_new and (not progress.pending or _beats(candidate, found[progress.done], known)):
        found[progress.done], progress.pending = candidate, True
        _keep(space, search.spectra[progress.done])
        if candidate.share > _DECISIVE:
            _accept(progress, found, known)


@routine
def _scan_tile(
    search: Search, progress: Progress, screen: Screen, known: Template, tile: Tile, space: Workspace
) -> bool:
    """Search the next windows. Return False once the samples or the slots have run out."""
    x, origin, hop, width = search.x, search.origin, screen.hop, screen.hop * screen.blocks
    first, values = progress.next - origin - hop, tile.values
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
            if guess + reach_of(known) + known.lag + known.size > len(x) or progress.done + 2 >= len(search.found):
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
    search, screen, known = Search(x, origin, max_cfo, found, spectra), Screen(*screening), Template(*tables)
    tile, space, state[0].done = make_tile(screen), make_workspace(known), 0
    while _scan_tile(search, state[0], screen, known, tile, space):
        pass


@kernel
def measure(x: np.ndarray, start: int, max_cfo: float, tables: tuple, found: np.ndarray, symbols: np.ndarray) -> bool:
    """Measure the frame that is known to start at `x[start]`. Return False if its samples are zero or not finite."""
    known, out = Template(*tables), found[0]
    space = make_workspace(known)
    if not examine(x, start - known.guard // 2, known.repeat_lag, True, max_cfo, known, space, out):
        return False
    out.window += out.start - start
    _keep(space, symbols)
    return True
