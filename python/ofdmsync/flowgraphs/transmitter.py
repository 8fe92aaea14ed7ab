# SPDX-License-Identifier: GPL-3.0-or-later
"""Generator → radio. As a program, this is the `transmit` command."""

from gnuradio import blocks, gr

from ..blocks.preamble_generator import preamble_generator
from ..blocks.support.plumbing import rate_converter
from ..io.radios.drivers import Radio
from ..signals.frames import peak_bound
from ..signals.waveform import Waveform
from .runner import Flowgraph, run_program

_HEADROOM = 0.98


def towards(radio: Radio, rate: float) -> list[gr.basic_block]:
    """Return the blocks that bring samples at `rate` onto the air, the radio last."""
    chain = [rate_converter(rate / radio.samp_rate)] if abs(radio.samp_rate / rate - 1) > 1e-12 else []
    if not radio.controls:  # no device sets the pace
        chain.append(blocks.throttle(gr.sizeof_gr_complex, radio.samp_rate))
    return [*chain, radio.block]


class Transmitter(Flowgraph):
    """Sends frames at `rate`, whatever the radio's own, and at an amplitude that no payload can clip."""

    def __init__(self, radio: Radio, waveform: Waveform, rate: float, frames: int, gap: int) -> None:
        super().__init__()
        self.amplitude = _HEADROOM / peak_bound(waveform)
        self.generator = preamble_generator(waveform, frames, gap=gap, amplitude=self.amplitude)
        self.connect(self.generator, *towards(radio, rate))


if __name__ == "__main__":
    run_program("transmit")
