"""The study's figures. Each curve has its own marker or dash, so that they can be told apart in grey."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.files import replacing
from ..io.mse_table import Table
from . import convergence
from .settings import ERROR_TERMS, Study

_STYLES: dict[str, dict[str, Any]] = {
    "moose": {"color": "#CC79A7", "marker": "v", "label": "moose (CFO alone)"},
    "nguyen-le": {"color": "#E69F00", "marker": "s", "label": "nguyen-le, eq. (12)"},
    "kim-grid": {"color": "#56B4E9", "marker": "D", "label": "kim-grid, eq. (11)"},
    "kim": {"color": "#0072B2", "marker": "o", "label": "kim, eq. (11), no grid"},
    "time-ml": {"color": "#009E73", "marker": "^", "label": "time-ml"},
    "crb-unknown-channel": {"color": "k", "linestyle": "--", "label": "CRB, unknown channel"},
    "crb-unknown-taps": {"color": "k", "linestyle": "-.", "label": "CRB, unknown taps"},
    "crb-paper": {"color": "k", "linestyle": "-", "label": "CRB, known channel, eq. (22), (23)"},
}
_NAMES = (r"CFO $\varepsilon$ (subcarriers$^2$)", r"SFO $\eta$")


def _curve(table: Table, name: str, column: int) -> np.ndarray:
    """Return rows of x, the mean, and its interval's two ends."""
    rows = [(x, score.mean[column], *score.interval[column]) for (x, key), score in table.items() if key == name]
    return np.array(sorted(rows)).reshape(-1, 4).T


def _plot(axes: Axes, table: Table, name: str, column: int, **style: Any) -> None:
    x, mean, low, high = _curve(table, name, column)
    if len(x):
        style = {"linewidth": 1.0, "markersize": 4.5, "markerfacecolor": "none", **style}
        axes.semilogy(x, mean, **style)
        if "marker" in style:
            axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)


def _finish(axes: Axes, xlabel: str, ylabel: str) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(which="major", color="0.85", linewidth=0.5)
    axes.margins(x=0.02)
    axes.legend(fontsize=8, loc="best")


def _save(figure: Figure, study: Study, folder: Path, name: str, note: str = "") -> None:
    waveform = study.waveform
    channel = f"{study.taps} Rayleigh taps" if study.profile else "flat channel"
    figure.suptitle(
        rf"N = {waveform.fft_len}, K = {len(waveform.carriers)}, $\varepsilon$ = {study.cfo:g}, "
        rf"$\eta$ = {study.sfo * 1e6:g} ppm, {channel}, {note or f'{study.trials:,} trials'}",
        fontsize=9,
    )
    for kind in ("png", "pdf"):
        with replacing(folder / f"{name}.{kind}") as scratch:
            figure.savefig(scratch, format=kind, dpi=200)


def draw_paper(study: Study, table: Table, folder: Path) -> None:
    """Write Fig. 1, Fig. 2(a) and Fig. 2(b)."""
    figure = Figure((6.0, 4.4), layout="constrained")
    axes = figure.subplots()
    _plot(axes, table, ERROR_TERMS, 1, **_STYLES["nguyen-le"] | {"label": r"$\sigma_E^2$, eq. (16), Nguyen-Le"})
    _plot(axes, table, ERROR_TERMS, 0, **_STYLES["kim"] | {"label": r"$2\sigma_V^2$, eq. (10), Kim"})
    _finish(axes, "SNR (dB)", "Variance of the error term, per carrier")
    _save(figure, study, folder, "fig1")
    for column, name in enumerate(("fig2a", "fig2b")):
        figure = Figure((6.0, 4.8), layout="constrained")
        axes = figure.subplots()
        for key, style in _STYLES.items():
            if (key, column) != ("moose", 1):
                _plot(axes, table, key, column, **style)
        if column and study.sfo:
            axes.axhline(study.sfo**2, color="#D55E00", linestyle=":", label=r"answering $\eta$ = 0")
        _finish(axes, "SNR (dB)", f"MSE of the {_NAMES[column]}")
        _save(figure, study, folder, name)


def draw_convergence(study: Study, table: Table, folder: Path) -> None:
    figure = Figure((8.0, 3.8), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, 2)):
        for method in convergence.STARTS:
            _plot(axes, table, method, column, **_STYLES[method] | {"label": f"from {method}"})
        _finish(axes, "Symbols tracked", f"MSE of the {_NAMES[column]}")
    _save(
        figure, study, folder, "convergence", f"{convergence.SNR_DB:g} dB, {sum(convergence.batches(study)):,} frames"
    )
