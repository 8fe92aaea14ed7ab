"""What the receiver needs to know of a standard: its grids of pilots and data, and a reader for its header.

`Standard` itself describes frames with no header, whose length and modulation the waveform gives.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ..names import UNKNOWN
from .constellations import NAMES

if TYPE_CHECKING:
    from .waveform import Waveform

OPEN_ENDED = -1

FORMAT = np.dtype(
    [
        ("kind", "i8"),  # an index into the standard's `kinds`
        ("grid", "i8"),  # an index into its `grids`
        ("training", "i8"),  # samples from `start` to the grid's own training symbol; 0 if the preamble serves
        ("first", "i8"),  # samples from `start` to the end of the first tracked symbol's prefix
        ("prefix", "i8"),
        ("polarity", "i8"),  # the first tracked symbol's place in the pilots' sequence of signs
        ("headers", "i8"),  # symbols that are tracked before the payload
        ("symbols", "i8"),  # of payload: 0 if the frame cannot be tracked, or OPEN_ENDED
        ("partial", "i8"),  # 1 if the last symbol leaves carriers empty
        ("points", "i8"),  # the payload's constellation, and its amplitude
        ("amplitude", "f8"),
        ("header_points", "i8"),
        ("header_amplitude", "f8"),
    ]
)
"""What a header says about its frame."""


class Grid(NamedTuple):
    """A payload's carriers. `pilots` and `data` have a row a symbol, and repeat."""

    carriers: np.ndarray
    training: np.ndarray  # the two symbols that give the channel; the first is zero where there is only one
    pilots: np.ndarray  # a value a carrier, 0 where there is no pilot
    data: np.ndarray  # true on the data carriers


class Kind(NamedTuple):
    name: str
    reason: str = ""  # why such a frame is not tracked


@dataclass(frozen=True)
class Standard:
    header_symbols: ClassVar[int] = 0  # after the preamble, that `read` is shown
    rates: ClassVar[tuple[float, ...]] = ()  # the usual sample rates, likeliest first
    raster: ClassVar[float] = 0.0  # Hz between channels

    def kinds(self, waveform: Waveform) -> list[Kind]:
        return [Kind(waveform.name)]

    def grids(self, waveform: Waveform) -> list[Grid]:
        """The first is the header's, and lies on the waveform's carriers."""
        pilots = np.zeros((1, len(waveform.carriers)), complex)
        pilots[0, np.isin(waveform.carriers, waveform.pilot_carriers)] = waveform.pilot_symbols
        return [Grid(waveform.carriers, waveform.known_symbols, pilots, pilots == 0)]

    def read(self, waveform: Waveform, values: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        """Return a FORMAT a frame.

        `values` is frames × header symbols × data carriers, equalised. `snrs` is frames × data carriers.
        """
        formats = np.zeros(len(values), FORMAT)
        formats["first"], formats["prefix"] = waveform.lag + waveform.symbol_len, waveform.cp_len
        formats["symbols"] = OPEN_ENDED if waveform.payload_symbols == UNKNOWN else waveform.payload_symbols
        formats["points"] = formats["header_points"] = NAMES.index(waveform.modulation)
        formats["amplitude"] = formats["header_amplitude"] = 1
        return formats

    def lead(self) -> np.ndarray:
        """Return the samples that are sent before the preamble."""
        return np.zeros(0, complex)

    def write(self, waveform: Waveform, number: int) -> list[np.ndarray]:
        """Return the data carriers of each header symbol of the frame `number`, for the waveform's payload."""
        return []


def pilot_signs() -> np.ndarray:
    """Return 802.11's 127 pilot signs, which are also the default: the scrambler x^7 + x^4 + 1, from all ones."""
    bits = [1] * 7
    for _ in range(127):
        bits.append(bits[-7] ^ bits[-4])
    return 1.0 - 2.0 * np.array(bits[7:])
