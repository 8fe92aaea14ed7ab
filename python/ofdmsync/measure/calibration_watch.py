"""A calibration over time: its running readings, and their picture."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..dsp.calibration.calibrator import LATELY, Calibrator
from ..dsp.calibration.verdict import Reading
from .text import uncertain

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_MOST_POINTS = 4000
_SILENT_SECONDS = 0.5


class Progress:
    """Feeds a calibrator, and takes a reading every `interval` seconds. It is None while no station is heard."""

    def __init__(
        self,
        calibrator: Calibrator,
        interval: float = math.inf,
        on_reading: Callable[[float, Reading | None], None] = lambda *_: None,
    ) -> None:
        self.calibrator, self._interval, self._on_reading = calibrator, interval, on_reading
        self._due = calibrator.seconds + interval
        self._points: list[tuple[float, ...]] = []  # seconds, correction, deviation
        self._stride = self._count = 1

    def add(self, samples: np.ndarray) -> None:
        calibrator = self.calibrator
        calibrator.process(samples)
        if calibrator.seconds < self._due:
            return
        self._due = max(self._due + self._interval, calibrator.seconds)
        is_heard = calibrator.seconds - calibrator.heard_at < max(self._interval, _SILENT_SECONDS)
        reading = calibrator.reading(LATELY) if is_heard else None
        self._on_reading(calibrator.seconds, reading)
        self._count += 1
        if self._count % self._stride == 0:
            values = (reading["ppm_correction"], reading["ppm_correction_std"]) if reading else (np.nan, np.nan)
            self._points.append((calibrator.seconds, *values))
        if len(self._points) > _MOST_POINTS:
            self._points, self._stride = self._points[::2], 2 * self._stride

    def plot(self, result: Reading) -> "Figure":
        """Return a matplotlib figure of the correction over time."""
        from matplotlib.figure import Figure

        last = self.calibrator.heard_at, result["ppm_correction"], result["ppm_correction_std"]
        seconds, values, deviations = np.array(self._points or [last]).T
        figure = Figure((9, 4.5), 110, layout="constrained")
        axes = figure.subplots()
        axes.fill_between(
            seconds,
            values - deviations,
            values + deviations,
            color="#0072B2",
            alpha=0.25,
            lw=0,
            label="± one deviation",
        )
        axes.plot(seconds, values, ".-", color="#0072B2", markersize=3)
        signal = result["stations"][0]["signal"].upper()
        title = f"The crystal's error: {uncertain(*last[1:])} ppm at the end, from {signal}"
        axes.set(xlabel="Time (s)", ylabel="Correction (ppm)", title=title, xlim=(0, None))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(color="0.9")
        axes.legend()
        return figure
