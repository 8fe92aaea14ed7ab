# SPDX-License-Identifier: GPL-3.0-or-later
"""Radio or recording → `radio_study`. As a program, this is `study` with a source."""

from gnuradio import blocks, gr

from ..blocks.radio_study import radio_study
from ..blocks.support.plumbing import rate_converter
from ..io.radios.drivers import Radio
from .runner import Flowgraph, run_program


class RadioStudyFlowgraph(Flowgraph):
    """`rate` is the waveform's, and `duration` counts seconds of signal."""

    def __init__(self, radio: Radio, study: radio_study, rate: float, duration: float | None) -> None:
        super().__init__()
        self._radio = radio
        self._study = study
        step = radio.samp_rate / rate
        chain = [rate_converter(step)] if abs(step - 1) > 1e-12 else []
        if duration:
            chain.append(blocks.head(gr.sizeof_gr_complex, round(duration * rate)))
        self.connect(radio.block, *chain, study)

    @property
    def samples(self) -> int:
        return self._study._read

    def close(self) -> None:
        self._radio.close()


if __name__ == "__main__":
    run_program("study")
