"""`analyze`: the frames of an array or a recording, and their transmitters' offsets."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..dsp.receiver.chain import Chain
from ..dsp.receiver.frame_records import Frames, frame_table, records
from ..dsp.receiver.ledger import Ledger
from ..dsp.receiver.records import Record, plain
from ..dsp.receiver.settings import Settings
from ..dsp.signals import wifi
from ..dsp.signals.waveform import Waveform
from ..io.recordings.recording import Recording, log
from .frame_plot import Plot
from .planning import make_plan
from .request import Request, Samples, Source
from .text import with_verdicts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def tapped(recording: Recording, taps: Iterable[Callable[[np.ndarray], object]]) -> Recording:
    """Return the recording, with each piece also handed to `taps` as it is read."""

    def read() -> Iterator[np.ndarray]:
        for piece in recording.pieces():
            for tap in taps:
                tap(piece)
            yield piece

    return replace(recording, read=read, is_real=False)


def receive(recording: Recording, settings: Settings, on_frames: Callable[[Frames], None]) -> Ledger:
    """Run the receiver on plain arrays, to the recording's end."""
    chain = Chain(settings, on_frames)
    chain.mark(recording.captures)
    for piece in recording.pieces():
        chain.process(piece)
        if recording.once:  # a pipe may pause
            chain.catch_up()
    chain.finish()
    return chain.ledger


def final_readings(ledger: Ledger, is_corrected: bool = False) -> list[Record]:
    """`is_corrected` says that the radio itself has taken its crystal's error out."""
    settings = ledger.settings
    frequency = settings.center_freq if settings.by_address and (is_corrected or settings.ppm is not None) else None
    return with_verdicts(ledger.readings.all(), frequency and wifi.tolerance_ppm(frequency))


@dataclass
class Analysis:
    """`frames` has a dict a frame, `readings` one a transmitter (the busiest first), and `notes` the assumptions."""

    frames: list[Record] = field(repr=False)
    readings: list[Record]
    waveform: Waveform
    notes: list[str]
    _draw: Callable[[], "Figure | None"] = field(repr=False)

    def plot(self) -> "Figure | None":
        """Return a matplotlib figure of the offsets over time, and of one frame's channel and constellation."""
        if not self.frames:
            raise ValueError("no frame was found, so there is nothing to plot")
        return self._draw()


def analyze(
    samples_or_path: Samples,
    waveform: Waveform | str | None = None,
    samp_rate: float | None = None,
    *,
    center_freq: float | None = None,
    format: str | None = None,
    variable: str | None = None,
    channel: int | None = None,
    **options: Any,
) -> Analysis:
    """Find the frames in complex samples or in a recording, and measure their offsets. It needs no GNU Radio.

    Args:
        waveform: a preset's name, a Waveform or a waveform file. None finds the preset, or learns the link.
        samp_rate, center_freq: in Hz; by default the recording's own.
        format, variable, channel: how to read the file, as for the command.
        options: the command's others: track, payload_symbols, modulation, method, taps, max_cfo, frame_period,
            waveform_rate, offset, swap_iq, by_address and ppm.

    Raises ValueError with the cause if the input is unusable. Noise gives no frames, and a warning in the log.
    """
    source = Source(samples_or_path, samp_rate, center_freq, format, variable, channel)
    recording, settings, notes, silence = make_plan(source.open(), source, Request(waveform, **options))
    if silence:
        log.warning("%s", silence)
        return Analysis([], [], settings.waveform, [silence], lambda: None)
    frames: list[Record] = []
    plot = Plot(settings)

    def on_frames(batch: Frames) -> None:
        rows = records(frame_table(batch, settings))
        frames.extend(rows if np.isfinite(batch.preambles["sfo_std"]).all() else map(plain, rows))
        for record in rows:
            plot.add(record)

    readings = final_readings(receive(tapped(recording, [plot.keep]), settings, on_frames))
    return Analysis(frames, readings, settings.waveform, notes, lambda: plot.draw(recording.name, readings))
