# SPDX-License-Identifier: GPL-3.0-or-later
"""The pictures of `calibrate` and `identify`."""

import numpy as np
from matplotlib.figure import Figure

from ..stations.crystal import Reading
from ..survey.calibration import Progress
from ..survey.identification import Identification
from .text import uncertain


def calibration_figure(progress: Progress, result: Reading) -> Figure:
    """Return a matplotlib figure of the correction over time."""

    last = progress.calibrator.heard_at, result["ppm_correction"], result["ppm_correction_std"]
    seconds, values, deviations = np.array(progress.points or [last]).T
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
    station = result["stations"][0]
    signal = "OFDM" if station.get("named_by_durations") else station["signal"].upper()
    title = f"The crystal's error: {uncertain(*last[1:])} ppm at the end, from {signal}"
    axes.set(xlabel="Time (s)", ylabel="Correction (ppm)", title=title, xlim=(0, None))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(color="0.9")
    axes.legend()
    return figure


def spectrogram_figure(found: Identification) -> Figure:
    """Return the spectrogram, with each signal's band marked."""

    rate = found.recording.samp_rate
    scale, unit = ((rate / 1e6, "MHz") if rate >= 2e6 else (rate / 1e3, "kHz")) if rate else (1.0, "cycles a sample")
    levels = 10 * np.log10(np.array(found.picture or [np.zeros(1)]).T + 1e-30)
    figure = Figure((10, 5.5), 110, layout="constrained")
    axes = figure.subplots()
    top = levels.max()
    extent = 0, max(1, found.sample_count) / (rate or 1), -scale / 2, scale / 2
    image = axes.imshow(
        levels - top,
        "viridis",
        aspect="auto",
        origin="lower",
        extent=extent,
        vmin=max(np.quantile(levels - top, 0.05), -70),
    )
    figure.colorbar(image, label="Level (dB below the strongest)", location="bottom", shrink=0.4, aspect=35)
    for signal in found.signals:
        middle = signal.band.centre * scale
        half = signal.band.width * scale / 2
        axes.hlines([middle - half, middle + half], *extent[:2], "white", "dashed", lw=1)
        axes.annotate(signal.kind.replace("$", r"\$"), (1.01, middle), xycoords=("axes fraction", "data"), va="center")
    axes.set(xlabel="Time (s)" if rate else "Sample", ylabel=f"From the centre ({unit})")
    axes.set_ylim(0 if found.recording.is_real else -scale / 2, scale / 2)
    return figure
