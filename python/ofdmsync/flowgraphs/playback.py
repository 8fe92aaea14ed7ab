"""Recording → receiver. As a program, this is the `analyze` command."""

from collections.abc import Callable

from ..blocks.recording_source import recording_source
from ..dsp.receiver.records import Record
from ..dsp.receiver.settings import Settings
from ..io.recordings.recording import Recording
from .receiver import Receiver
from .runner import run_program


class Playback(Receiver):
    def __init__(self, recording: Recording, settings: Settings, on_frame: Callable[[Record], None]) -> None:
        super().__init__(settings, on_frame)
        self.attach(recording_source(recording))


if __name__ == "__main__":
    run_program("analyze", "--engine", "flowgraph")
