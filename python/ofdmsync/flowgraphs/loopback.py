# SPDX-License-Identifier: GPL-3.0-or-later
"""Generator → channel → receiver. As a program, this is the `demo` command."""

from collections.abc import Callable

from ..blocks.channel_impairments import channel_impairments
from ..blocks.preamble_generator import preamble_generator
from ..paper.channel import Link
from ..receiver.records import Frames
from ..receiver.settings import Settings
from .runner import Receiver, run_program


class Loopback(Receiver):
    def __init__(self, link: Link, settings: Settings, on_frames: Callable[[Frames], None]) -> None:
        super().__init__(settings, on_frames)
        self.attach(
            preamble_generator(link.waveform, link.frames, gap=link.gap, seed=link.seed),
            channel_impairments(link.waveform, link.cfo, link.sfo, link.snr_db, fading=link.fading, seed=link.seed),
        )


if __name__ == "__main__":
    run_program("demo")
