"""Generator → radio. As a program, this is the `transmit` command."""

from gnuradio import blocks, gr

from ..blocks.preamble_generator import preamble_generator
from ..dsp.signals.frames import peak_bound
from ..dsp.signals.waveform import Waveform
from ..io.radios.drivers import Radio
from .runner import Flowgraph

_HEADROOM = 0.98


class Transmitter(Flowgraph):
    """Sends frames at an amplitude that no payload can clip."""

    def __init__(self, radio: Radio, waveform: Waveform, frames: int, gap: int) -> None:
        super().__init__()
        self.amplitude = _HEADROOM / peak_bound(waveform)
        self.generator = preamble_generator(waveform, frames, gap=gap, amplitude=self.amplitude)
        pace = [] if radio.paced else [blocks.throttle(gr.sizeof_gr_complex, radio.samp_rate)]
        self.connect(self.generator, *pace, radio.block)


if __name__ == "__main__":
    from ..cli.main import run

    run("transmit")
