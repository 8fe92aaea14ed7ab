"""Recording → receiver. As a program, this is the `analyze` command."""

from collections.abc import Callable

from ..blocks.recording_source import recording_source
from ..dsp.receiver.records import Record
from ..io.recordings.recording import Recording
from ..measure.diagnosis import check_found
from .receiver import Receiver, Settings


class Playback(Receiver):
    def __init__(self, recording: Recording, settings: Settings, on_frame: Callable[[Record], None]) -> None:
        def checked(record: Record) -> None:
            if self.frames == 1:
                check_found(recording)
            on_frame(record)

        super().__init__(settings, checked)
        self.source = recording_source(recording)
        self.attach(self.source)


if __name__ == "__main__":
    from ..cli.main import run

    run("analyze")
