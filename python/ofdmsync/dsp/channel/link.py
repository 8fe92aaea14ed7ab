"""A simulated transmitter and channel."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..signals import lte, nr
from ..signals.frames import FrameMaker
from ..signals.waveform import Waveform
from .impairments import Channel, exponential_profile

STATION_RATES = {"lte": lte.RATE, "nr": 3.84e6}


@dataclass
class Link:
    waveform: Waveform
    frames: int
    gap: int
    cfo: float
    sfo: float
    snr_db: float
    fading: str = "none"
    seed: int = 0
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        checks.cfo(self.cfo, self.waveform.fft_len)
        checks.sfo(self.sfo)
        checks.number("snr_db", self.snr_db, -100, 300)

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield what `preamble_generator` and `channel_impairments` give with these values."""
        maker = FrameMaker(self.waveform, self.gap, self.seed)
        profile = None if self.fading == "none" else exponential_profile()
        channel = Channel(self.waveform, None, profile, self.amplitude**2, self.seed)
        channel.set_offsets(self.cfo, self.sfo)
        channel.set_snr(self.snr_db)
        for _ in range(self.frames):
            for number, piece in enumerate(maker.pieces()):
                yield channel.process(piece * self.amplitude, [0] if self.fading == "per-frame" and not number else [])
        yield channel.flush()


def station(
    signal: str, cell: int, seconds: float, fast: float, frequency: float, snr_db: float, seed: int
) -> Iterator[np.ndarray]:
    """Yield an `lte` or `nr` cell at its STATION_RATES, as a receiver hears it whose crystal is fast by a share."""
    rng, sfo, size = np.random.default_rng(seed), checks.sfo(-fast / (1 + fast)), round(STATION_RATES[signal] / 15e3)
    channel = Channel(Waveform(size, 0, lte.CARRIERS), None, None, 1.0, seed)
    channel.set_offsets(checks.cfo(-fast * frequency / 15e3, size), sfo)
    channel.set_snr(checks.number("snr_db", snr_db, -100, 300))
    for _ in range(max(1, round(seconds * (100 if signal == "lte" else 50)))):
        yield channel.process(lte.radio_frame(cell, rng) if signal == "lte" else nr.burst(cell, 4, frequency, rng))
    yield channel.flush()
