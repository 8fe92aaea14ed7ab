"""Generator → channel → receiver. As a program, this is the `demo` command."""

from collections.abc import Callable
from dataclasses import dataclass

from ..blocks.channel_impairments import channel_impairments
from ..blocks.preamble_generator import preamble_generator
from ..dsp.receiver.records import Record
from ..dsp.signals.waveform import Waveform
from .receiver import Receiver, Settings


@dataclass
class Link:
    """A simulated transmitter and channel."""

    waveform: Waveform
    frames: int
    gap: int
    cfo: float
    sfo: float
    snr_db: float | None
    fading: str = "none"
    seed: int = 0
    amplitude: float = 1.0

    def blocks(self) -> tuple[preamble_generator, channel_impairments]:
        return (
            preamble_generator(self.waveform, self.frames, gap=self.gap, amplitude=self.amplitude, seed=self.seed),
            channel_impairments(
                self.waveform, self.cfo, self.sfo, self.snr_db, None, self.fading, None, self.amplitude**2, self.seed
            ),
        )


class Loopback(Receiver):
    def __init__(self, link: Link, settings: Settings, on_frame: Callable[[Record], None]) -> None:
        super().__init__(settings, on_frame)
        self.attach(*link.blocks())


if __name__ == "__main__":
    from ..cli.main import run

    run("demo")
