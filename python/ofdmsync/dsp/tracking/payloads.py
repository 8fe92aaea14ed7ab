"""What goes into the tracker and what comes out, a batch of frames at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import state

REASONS = {
    state.NEEDS_SAMPLES: "the stream ends inside the frame",
    state.TOO_WEAK: "too weak to track",
    state.LOST: "lost lock",
    state.WRONG_SIGNS: "lost lock: the pilots' signs differ from the waveform's",
    state.WRONG_POINTS: "lost lock: the pilots fit, and the data do not",
    state.ENDS_EARLY: "lost lock: the signal ends before the payload",
}
UNREAD = -1  # as a kind: the stream ends before the header


def starts_of(frame: ArrayLike, start: ArrayLike, cfo: ArrayLike, sfo: ArrayLike) -> np.ndarray:
    """Return a Start for each of `start`. The tracker takes their deviations from the preambles."""
    starts = np.empty(np.size(start), state.Start)
    for name, values in zip(state.Start.__annotations__, (frame, start, cfo, sfo, np.nan, np.nan)):
        starts[name] = values
    return starts


class Comparison(NamedTuple):
    """What tracking gained in one frame."""

    history: np.ndarray  # (cfo, sfo) at the start and after each symbol
    untracked: np.ndarray  # its symbols with the preamble's CFO and the first channel alone


class Payloads(NamedTuple):
    outcomes: np.ndarray  # an Outcome a frame
    channels: np.ndarray  # a row a frame: H(k) on the waveform's carriers
    symbols: np.ndarray  # the equalised data carriers of the tracked frames, one after another
    comparisons: Sequence[Comparison] = ()  # if asked for, one a tracked frame

    @staticmethod
    def joined(parts: "Sequence[Payloads]") -> "Payloads":
        filled = [each for each in parts if len(each.outcomes)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        outcomes, channels, symbols, comparisons = zip(*filled)
        flat = [each for part in comparisons for each in part]
        return Payloads(np.concatenate(outcomes), np.concatenate(channels), np.concatenate(symbols), flat)

    @property
    def is_tracked(self) -> np.ndarray:
        return self.outcomes["status"] == state.TRACKED

    @property
    def sizes(self) -> np.ndarray:
        """How many of `symbols` belong to each frame."""
        return self.outcomes["symbols"] * self.outcomes["width"] * self.is_tracked
