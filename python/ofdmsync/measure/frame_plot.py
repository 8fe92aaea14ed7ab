"""The picture of `analyze --plot`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..blocks.base import Tag
from ..blocks.messages import ESTIMATE_TAGS, tag_groups
from ..blocks.sample_sink import sample_sink
from ..dsp.receiver.records import Record
from ..dsp.sample_buffer import SampleBuffer
from ..dsp.tracking.tracker import Start, Tracked, Tracker, preamble_channel
from ..flowgraphs.receiver import Receiver, Settings
from ..io.files import replacing
from .text import uncertain

_MOST_FRAMES = 1000  # drawn; longer recordings are thinned evenly
_MOST_POINTS = 10_000
_KEPT_SAMPLES = 1 << 21  # from the first frame on, for channel and constellation


class Plot:
    def __init__(self, path: Path, settings: Settings) -> None:
        self._kind = path.suffix.lower().lstrip(".")
        if self._kind not in ("png", "pdf", "svg"):
            raise ValueError(f"--plot {path}: end the name in .png, .pdf or .svg")
        self._path, self._settings = path, settings
        self._records: list[Record] = []
        self._stride = 1
        self._samples = SampleBuffer(settings.waveform.preamble_len)
        self._starts: list[Start] = []

    def attach(self, receiver: Receiver) -> None:
        receiver.connect(receiver.sync, sample_sink(self._keep))

    def _keep(self, samples: np.ndarray, tags: list[Tag]) -> None:
        kept = self._samples
        if kept.end - kept.first < _KEPT_SAMPLES:
            self._starts += [Start(0, offset, *values[1:]) for offset, values in tag_groups(tags, ESTIMATE_TAGS)]
            kept.append(samples)
            kept.discard_before(
                (self._starts[0].start if self._starts else kept.end) - self._settings.waveform.preamble_len
            )

    def add(self, record: Record) -> None:
        if record["frame"] % self._stride == 0:
            self._records.append(record)
        if len(self._records) > _MOST_FRAMES:
            self._records, self._stride = self._records[::2], 2 * self._stride

    def _example(self) -> tuple[Start, Tracked | None]:
        """Return the longest of the first frames that can be tracked, or else the first frame."""
        results: list[Any] = []
        if self._settings.track:
            tracker = Tracker(self._settings.waveform, compare=True)
            tracker.reset(self._samples.first)
            results = tracker.process(self._samples.samples, self._starts, final=True)
        pairs = [pair for pair in zip(self._starts, results) if isinstance(pair[1], Tracked)]
        return max(pairs, key=lambda pair: len(pair[1].symbols), default=(self._starts[0], None))

    def _draw_offsets(self, cfo_axes: Any, sfo_axes: Any) -> None:
        rate = self._settings.samp_rate
        for axes, key, scale, label in ((cfo_axes, "cfo", 1, "CFO (subcarriers)"), (sfo_axes, "sfo", 1e6, "SFO (ppm)")):
            for name, colour, source in ((key, "#E69F00", "preamble"), (f"tracked_{key}", "#0072B2", "tracked")):
                rows = [(each["start"], each[name], each[f"{name}_std"]) for each in self._records if name in each]
                if rows:
                    x, y, error = np.array(rows).T
                    error = np.nan_to_num(error, posinf=0) * scale
                    axes.errorbar(
                        x / rate * 1e3 if rate else x, y * scale, error, fmt=".", color=colour, lw=0.7, label=source
                    )
            axes.set(xlabel="Time (ms)" if rate else "Sample", ylabel=label)
            axes.legend(title="± one deviation", fontsize=8, title_fontsize=8)
            axes.grid(color="0.9")

    def _draw_frame(self, channel_axes: Any, before_axes: Any, after_axes: Any) -> None:
        waveform = self._settings.waveform
        start, tracked = self._example()
        here = start._replace(start=start.start - self._samples.first)
        gains = np.abs(tracked.channel if tracked else preamble_channel(self._samples.samples, here, waveform)) ** 2
        channel_axes.plot(waveform.carriers, 10 * np.log10(gains / gains.mean()), ".", color="#0072B2")
        channel_axes.set(xlabel="Subcarrier", ylabel="Gain (dB from the mean)", title="Channel of one frame")
        channel_axes.grid(color="0.9")
        if tracked is None or tracked.untracked is None:
            for axes in (before_axes, after_axes):
                axes.set_axis_off()
            before_axes.text(0, 0.5, "No payload was tracked, so there is no constellation.")
            return
        for axes, points, title in (
            (before_axes, tracked.untracked.ravel(), "Before: preamble's CFO and channel"),
            (after_axes, tracked.symbols.ravel(), f"After tracking: EVM {tracked.evm_db:.1f} dB"),
        ):
            points = points[:: 1 + len(points) // _MOST_POINTS]
            axes.plot(points.real, points.imag, ".", markersize=2, color="#0072B2", rasterized=True)
            axes.set(xlabel="I", ylabel="Q", title=title, xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")

    def save(self, name: str, readings: list[Record]) -> None:
        figure = Figure((12, 7.5), layout="constrained")
        axes = figure.subplot_mosaic("CCCSSS;HHBBAA")
        self._draw_offsets(axes["C"], axes["S"])
        self._draw_frame(axes["H"], axes["B"], axes["A"])
        lines = [
            f"CFO {uncertain(each['cfo'], each['cfo_std'])} subcarriers, "
            f"SFO {uncertain(each.get('sfo', 0), each.get('sfo_std'), 1e6)} ppm, {each['frames']} frames"
            for each in readings[:3]
        ]
        figure.suptitle("\n".join([Path(name).name.replace("$", r"\$"), *lines]), fontsize=11)
        with replacing(self._path) as scratch:
            figure.savefig(scratch, format=self._kind, dpi=110)
