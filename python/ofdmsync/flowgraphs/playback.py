# SPDX-License-Identifier: GPL-3.0-or-later
"""Recording → receiver. As a program, this is the `analyze` command."""

from collections.abc import Callable

from ..blocks.support.plumbing import recording_source
from ..io.recordings.recording import Recording
from ..receiver.records import Frames
from ..receiver.settings import Settings
from .runner import Receiver, run_program


class Playback(Receiver):
    def __init__(self, recording: Recording, settings: Settings, on_frames: Callable[[Frames], None]) -> None:
        super().__init__(settings, on_frames)
        self.attach(recording_source(recording))


if __name__ == "__main__":
    run_program("analyze", "--engine", "flowgraph")
