"""`estimate`: the offsets of a batch of preambles whose places are known."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .. import checks
from ..choices import METHODS
from ..kernels.jit import TypedTuple, kernel, routine
from ..kernels.vectors import phasor
from ..signals.waveform import Waveform, as_waveform
from . import grid_search, kim, time_ml
from .known_symbols import Template, template
from .preamble_fit import find_branch, fit_differing, make_workspace
from .sequence_match import best_branch, likeness, neighbours

_BATCH_SAMPLES = 1 << 16  # keeps the working arrays in the processor's cache
_SIGNAL_DEVIATIONS = 3  # below which the two symbols may be noise
_NEAR_BRANCH_EDGE = 0.41  # of the branches' spacing; the edge is at 0.5
_PLAIN_LEAD = 0.4  # of the signal, by which its own bins must fit better than the next
_SURE_BRANCH = 12.0  # count·alike², which noise reaches once in 10^5
_OWN_BINS = 0.55  # subcarriers of CFO up to which the FFT's bins are not shifted


@dataclass(frozen=True)
class Estimates:
    """A value a frame. A frame that is all zeros, or holds NaN or infinity, gets NaN."""

    cfo: np.ndarray
    sfo: np.ndarray
    cfo_std: np.ndarray
    sfo_std: np.ndarray
    snr_db: np.ndarray


def check_options(waveform: Waveform, method: str, max_cfo: float, taps: int | None) -> None:
    checks.choice("method", method, METHODS)
    checks.number("max_cfo", max_cfo, 0, waveform.fft_len / 2)
    if waveform.first_training is not None and method != "kim":
        raise ValueError(f"the method {method!r} needs two identical training symbols: use 'kim' for {waveform.name}")
    if taps is not None:
        checks.integer("taps", taps, 1, waveform.guard_len + 1)
        if method != "time-ml":
            raise ValueError(f"taps belongs to the method 'time-ml', not to {method!r}")


@routine
def _gather(spectra: np.ndarray, shift: int, bins: np.ndarray, out: np.ndarray) -> None:
    size = spectra.shape[1]
    shift %= size
    for i in range(len(bins)):
        index = np.uint64(bins[i] + shift - (size if bins[i] + shift >= size else 0))
        out[0, i], out[1, i] = spectra[0, index], spectra[1, index]


@routine
def _write(values: tuple, row: np.ndarray) -> None:
    for i in range(len(values)):
        row[i] = values[i]


@kernel
def _kim_batch(windows: np.ndarray, spectra: np.ndarray, max_cfo: float, tables: tuple, table: np.ndarray) -> None:
    """Fill `table` with `kim`'s estimates. Beyond half a subcarrier of CFO, R0 and R1 are read from shifted bins."""
    known = Template(*tables)
    size, count, spacing = known.size, len(known.bins), known.size / known.lag
    symbols, scratch = np.empty((2, count), np.complex128), np.empty((2, count), np.complex128)
    both, work = np.empty(size, np.complex128), np.empty((2, size), np.complex128)
    r0, r1 = symbols[0], symbols[1]
    for frame in range(len(table)):
        _gather(spectra[frame], 0, known.bins, symbols)
        found = kim.fit(r0, r1, known.carriers, known.scale, 0.0, scratch)
        cfo, removed, shift = found.phase / known.scale, 0.0, 0
        # The search over branches is dear. Skip it for noise, and where the sequence plainly lies on its own bins.
        if max_cfo > 0 and found.signal > _SIGNAL_DEVIATIONS * np.sqrt(count) * found.noise:
            neighbours(spectra[frame, 0], 1, known, both)
            lead = likeness(both, 0, known, 1) - likeness(both, 1 if cfo < 0 else -1, known, 1)
            if abs(cfo) > _NEAR_BRANCH_EDGE * spacing or lead < _PLAIN_LEAD * found.signal:
                turn = phasor(-found.phase - found.slope * found.centre)
                for i in range(size):
                    both[i] = windows[frame, 0, i] + windows[frame, 1, i] * turn
                branch, alike = best_branch(both, cfo, max_cfo, known, 1, work)
                if count * alike * alike > min(_SURE_BRANCH, count / 4):
                    removed, shift = branch - cfo, int(np.rint(branch)) if abs(branch) > _OWN_BINS else 0
                if shift:
                    _gather(spectra[frame], shift, known.bins, symbols)
                    found = kim.fit(r0, r1, known.carriers, known.scale, 0.0, scratch)
                    removed = np.rint((branch - found.phase / known.scale) / spacing) * spacing
        _write(kim.offsets(found, known.scale, removed, size), table[frame])


@kernel
def _differing_batch(rows: np.ndarray, max_cfo: float, tables: tuple, table: np.ndarray) -> None:
    """Fill `table` for training symbols that differ. Their leakage between carriers does too, so the CFO goes first."""
    known = Template(*tables)
    space = make_workspace(known)
    for frame in range(len(table)):
        cfo, _ = find_branch(rows[frame], known.guard, known.repeat_lag, max_cfo, known, space)
        found, cfo = fit_differing(rows[frame], known.guard, cfo, known, space)
        _write(kim.offsets(found, known.scale, cfo, known.size * known.shared), table[frame])


def estimate(
    preambles: ArrayLike,
    waveform: Waveform | str,
    method: str = "kim",
    *,
    max_cfo: float = 4.0,
    taps: int | None = None,
) -> Estimates:
    """Estimate ε and η from each row of `preambles`.

    Args:
        preambles: complex, frames × `waveform.preamble_len`, each from the first sample of the first prefix.
            One flat preamble counts as one frame.
        waveform: a Waveform, or a preset's name.
        method: `kim` minimises the paper's (11) with no grid, `kim-grid` on the paper's grid, and `nguyen-le`
            minimises (12) on that grid. `moose` estimates the CFO alone. `time-ml` fits ε, η and the channel's taps to
            the time samples, and keeps `kim`'s answer where the taps do not fit.
        max_cfo: the cost repeats every N/lag subcarriers; the training sequence picks the branch within ±max_cfo.
            0 keeps the branch around zero. The grid methods search the paper's ±0.5 alone, twins and all.
        taps: for `time-ml`, the channel's length. The taps must lie on whole samples from delay 0, as in equation
            (1). By default a wider span that allows for inexact timing.
    """
    waveform = as_waveform(waveform)
    check_options(waveform, method, max_cfo, taps)
    rows = np.atleast_2d(preambles)
    if rows.ndim != 2 or rows.shape[1] != waveform.preamble_len:
        raise ValueError(f"preambles must have a row a frame and {waveform.preamble_len} columns, not {rows.shape}")
    if rows.dtype.kind != "c":
        raise ValueError(f"preambles must be complex samples, not {rows.dtype}: combine I and Q as i + 1j*q")
    table = np.empty((len(rows), 5))
    batch = max(1, _BATCH_SAMPLES // waveform.preamble_len)
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), batch):
            _fill(rows[first : first + batch], waveform, method, float(max_cfo), taps, table[first : first + batch])
    return Estimates(*table.T.copy())


def symbol_windows(rows: np.ndarray, waveform: Waveform) -> np.ndarray:
    """Return the paper's FFT windows, which begin where each prefix ends, as frames × 2 × N."""
    windows = np.empty((len(rows), 2, waveform.fft_len), complex)
    for symbol, first in enumerate((waveform.guard_len, waveform.guard_len + waveform.lag)):
        windows[:, symbol] = rows[:, first : first + waveform.fft_len]
    return windows


def _fill(
    rows: np.ndarray, waveform: Waveform, method: str, max_cfo: float, taps: int | None, table: np.ndarray
) -> None:
    if waveform.first_training is not None:
        _differing_batch(np.array(rows, np.complex64, order="C"), max_cfo, TypedTuple(template(waveform)), table)
        table[~np.isfinite(table).all(axis=1)] = np.nan
        return
    windows = symbol_windows(rows, waveform)
    spectra = scipy.fft.fft(windows)
    _kim_batch(
        windows, spectra, 0.0 if method in ("kim-grid", "nguyen-le") else max_cfo, TypedTuple(template(waveform)), table
    )
    spoilt = ~np.isfinite(table[:, :4]).all(axis=1)
    if method == "time-ml":
        span = time_ml.default_span(waveform) if taps is None else int(taps)
        time_ml.improve(rows, waveform, -(span // 3) if taps is None else 0, span, table, exact=taps is not None)
    elif method != "kim":
        shifts = np.rint(np.where(np.abs(table[:, 0]) > _OWN_BINS, table[:, 0], 0)).astype(int) * (method == "moose")
        bins = (waveform.carriers + shifts[:, None, None]) % waveform.fft_len
        r0, r1 = np.take_along_axis(spectra, bins, axis=2).swapaxes(0, 1)
        grid_search.REFINEMENTS[method](r0, r1, waveform, np.zeros(len(rows)), table)
    table[spoilt] = np.nan
