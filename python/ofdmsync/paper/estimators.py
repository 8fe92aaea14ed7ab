# SPDX-License-Identifier: GPL-3.0-or-later
"""Estimate the offsets of preambles whose places are known, by any method.

`kim` runs first, in compiled code. The other methods then replace its estimates in a table with the columns cfo, sfo,
cfo_std, sfo_std and snr_db.
"""

import logging
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ..dsp import checks
from ..dsp.errors import InputError
from ..dsp.kernels.jit import TypedTuple, kernel, routine
from ..dsp.kernels.vectors import phasor
from ..signals.waveform import Waveform
from . import kim, many_symbols, time_ml, user_methods
from .equations import symbol_windows
from .preamble_fit import find_branch, fit_differing, make_workspace
from .training import Template, best_branch, neighbours, similarity, template
from .user_methods import Method

log = logging.getLogger("ofdmsync")

GRID_METHODS = "kim-grid", "nguyen-le"
CFO_GRID = np.arange(-50, 51) / 100
SFO_GRID = np.arange(-50, 51) / 100_000


@lru_cache(maxsize=4)
def _slopes(waveform: Waveform) -> np.ndarray:
    return np.exp(-2j * np.pi * waveform.lag / waveform.fft_len * np.outer(waveform.carriers, SFO_GRID))


def search(z: np.ndarray, waveform: Waveform, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid point that maximises Re Σ z(k)·e^(−ja(kη + ε(1 + η))), for each row of `z`.

    That minimises (11) for z = R1·R0*, and (12) for z = R1/R0. The CFO grid is centred on `removed`, the CFO that was
    taken out before the FFT. For each η the cost is a cosine in ε, so only the neighbours of its peaks can win: the
    result is that of visiting all 101 × 101 points.
    """
    scale = 2 * np.pi * waveform.lag / waveform.fft_len
    sums = z @ _slopes(waveform)
    angles = np.nan_to_num(np.angle(sums)) - scale * removed[:, None] * SFO_GRID
    rates = scale * (1 + SFO_GRID)
    peaks = (angles[..., None] + 2 * np.pi * np.array([-1, 0, 1])) / rates[:, None]
    cfos = np.clip(np.rint(peaks * 100) / 100, CFO_GRID[0], CFO_GRID[-1])
    heights = np.abs(sums)[..., None] * np.cos(angles[..., None] - rates[:, None] * cfos)
    best = heights.reshape(len(z), 3 * len(SFO_GRID)).argmax(axis=1)
    return removed + cfos.reshape(len(z), 3 * len(SFO_GRID))[np.arange(len(z)), best], SFO_GRID[best // 3]


def _with_grid_error(cfo_var: np.ndarray, sfo_var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sqrt(cfo_var + 1e-2**2 / 12), np.sqrt(sfo_var + 1e-5**2 / 12)


def kim_grid(r0: np.ndarray, r1: np.ndarray, waveform: Waveform, removed: np.ndarray, table: np.ndarray) -> None:
    """Replace `kim`'s columns in `table` (cfo, sfo, cfo_std, sfo_std) by the search of (11)."""
    table[:, 0], table[:, 1] = search(r1 * r0.conj(), waveform, removed)
    table[:, 2], table[:, 3] = _with_grid_error(table[:, 2] ** 2, table[:, 3] ** 2)


def nguyen_le(r0: np.ndarray, r1: np.ndarray, waveform: Waveform, removed: np.ndarray, table: np.ndarray) -> None:
    """Replace them by the search of (12). The deviations are those of a line through the residuals' phases."""
    ratio = np.divide(r1, r0, out=np.zeros_like(r1), where=r0 != 0)
    cfo, sfo = table[:, 0], table[:, 1] = search(ratio, waveform, removed)
    scale = 2 * np.pi * waveform.lag / waveform.fft_len
    k = waveform.carriers
    errors = (ratio * np.exp(-1j * scale * (np.outer(sfo, k) + (cfo * (1 + sfo) - removed)[:, None]))).imag ** 2
    weights = np.linalg.pinv(np.column_stack([np.ones(len(k)), k])) / scale
    table[:, 2], table[:, 3] = _with_grid_error(*(weights**2 @ errors.T))


def moose(r0: np.ndarray, r1: np.ndarray, waveform: Waveform, removed: np.ndarray, table: np.ndarray) -> None:
    """Replace them by Moose's CFO, on `kim`'s branch. It takes η as zero and knows nothing about it."""
    scale = 2 * np.pi * waveform.lag / waveform.fft_len
    total = np.sum(r1 * r0.conj(), axis=1)
    table[:, 0] += np.angle(total * np.exp(-1j * scale * (table[:, 0] - removed))) / scale
    table[:, 1] = 0
    table[:, 3] = np.inf


REFINEMENTS = {"kim-grid": kim_grid, "nguyen-le": nguyen_le, "moose": moose}


def may_be_biased(method: Method) -> bool:
    """Tell whether a method's SFOs must not be averaged. A grid clips them, and a user's method is unknown to us."""
    return method not in ("kim", "time-ml")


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


def check_options(waveform: Waveform, method: Method, max_cfo: float, taps: int | None) -> None:
    method = user_methods.resolve(method)
    checks.number("max_cfo", max_cfo, 0, waveform.fft_len / 2)
    if waveform.first_training is not None and isinstance(method, str) and method != "kim":
        raise InputError(f"the method {method!r} needs two identical training symbols: use 'kim' for {waveform.name}")
    if taps is not None:
        checks.integer("taps", taps, 1, waveform.guard_len + 1)
        if method != "time-ml":
            raise InputError(f"taps belongs to the method 'time-ml', not to {user_methods.name_of(method)!r}")


def warn_of_aliases(waveform: Waveform, method: Method, cfo: float) -> None:
    """Warn if a CFO has an alias on the paper's grid, where the cost is just as low."""
    period = waveform.fft_len / waveform.lag
    if method in GRID_METHODS and abs(cfo) > min(period - CFO_GRID[-1], CFO_GRID[-1]) + 1e-9:
        text = "%s may pick an alias at a CFO of %.3g: its cost repeats every %.3g subcarriers, and it searches ±0.5"
        log.warning(text + ". Use kim there", method, cfo, period)


def checked_preambles(preambles: ArrayLike, waveform: Waveform) -> np.ndarray:
    rows = np.atleast_2d(preambles)
    if rows.ndim != 2 or rows.shape[1] != waveform.preamble_len:
        raise InputError(f"preambles must have a row a frame and {waveform.preamble_len} columns, not {rows.shape}")
    if rows.dtype.kind != "c":
        raise InputError(f"preambles must be complex samples, not {rows.dtype}: combine I and Q as i + 1j*q")
    return rows


@routine
def _gather(spectra: np.ndarray, shift: int, bins: np.ndarray, out: np.ndarray) -> None:
    size = spectra.shape[1]
    shift %= size
    for i in range(len(bins)):
        index = np.uint64(bins[i] + shift - (size if bins[i] + shift >= size else 0))
        out[0, i] = spectra[0, index]
        out[1, i] = spectra[1, index]


@routine
def _write(values: tuple, row: np.ndarray) -> None:
    for i in range(len(values)):
        row[i] = values[i]


@kernel
def _kim_batch(windows: np.ndarray, spectra: np.ndarray, max_cfo: float, tables: tuple, table: np.ndarray) -> None:
    """Fill `table` with `kim`'s estimates. Beyond half a subcarrier of CFO, R0 and R1 are read from shifted bins."""
    known = Template(*tables)
    size = known.size
    count = len(known.bins)
    spacing = known.size / known.lag
    symbols = np.empty((2, count), np.complex128)
    scratch = np.empty((2, count), np.complex128)
    both = np.empty(size, np.complex128)
    work = np.empty((2, size), np.complex128)
    r0 = symbols[0]
    r1 = symbols[1]
    for frame in range(len(table)):
        _gather(spectra[frame], 0, known.bins, symbols)
        found = kim.fit(r0, r1, known.carriers, known.scale, 0.0, scratch)
        cfo = found.phase / known.scale
        removed = 0.0
        shift = 0
        # The search over branches is expensive. Skip it for noise, and where the sequence plainly lies on its own bins.
        if max_cfo > 0 and found.signal > _SIGNAL_DEVIATIONS * np.sqrt(count) * found.noise:
            neighbours(spectra[frame, 0], 1, known, both)
            lead = similarity(both, 0, known, 1) - similarity(both, 1 if cfo < 0 else -1, known, 1)
            if abs(cfo) > _NEAR_BRANCH_EDGE * spacing or lead < _PLAIN_LEAD * found.signal:
                turn = phasor(-found.phase - found.slope * found.centre)
                for i in range(size):
                    both[i] = windows[frame, 0, i] + windows[frame, 1, i] * turn
                branch, alike = best_branch(both, cfo, max_cfo, known, 1, work)
                if count * alike * alike > min(_SURE_BRANCH, count / 4):
                    removed = branch - cfo
                    shift = int(np.rint(branch)) if abs(branch) > _OWN_BINS else 0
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
    waveform: Waveform,
    method: Method = "kim",
    *,
    max_cfo: float = 4.0,
    taps: int | None = None,
) -> Estimates:
    """Estimate ε and η from each row of `preambles`. `api.estimate` describes the arguments."""
    method = user_methods.resolve(method)
    check_options(waveform, method, max_cfo, taps)
    rows = checked_preambles(preambles, waveform)
    table = np.empty((len(rows), 5))
    batch = max(1, _BATCH_SAMPLES // waveform.preamble_len)
    own = method if isinstance(method, str) else "kim"
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), batch):
            _fill(rows[first : first + batch], waveform, own, float(max_cfo), taps, table[first : first + batch])
    if callable(method):
        user_methods.apply(method, rows, waveform, table)
    return Estimates(*table.T.copy())


def _fill(
    rows: np.ndarray, waveform: Waveform, method: str, max_cfo: float, taps: int | None, table: np.ndarray
) -> None:
    if waveform.first_training is not None:
        _differing_batch(np.array(rows, np.complex64, order="C"), max_cfo, TypedTuple(template(waveform)), table)
        table[~np.isfinite(table).all(axis=1)] = np.nan
        return
    windows = np.ascontiguousarray(symbol_windows(rows, waveform)[:, :2])
    spectra = scipy.fft.fft(windows)
    _kim_batch(windows, spectra, 0.0 if method in GRID_METHODS else max_cfo, TypedTuple(template(waveform)), table)
    spoiled = ~np.isfinite(table[:, :4]).all(axis=1)
    if waveform.training_symbols > 2 and method not in REFINEMENTS:
        many_symbols.improve(rows, waveform, table)
    if method == "time-ml":
        span = time_ml.default_span(waveform) if taps is None else int(taps)
        time_ml.improve(rows, waveform, -(span // 3) if taps is None else 0, span, table, exact=taps is not None)
    elif method != "kim":
        shifts = np.rint(np.where(np.abs(table[:, 0]) > _OWN_BINS, table[:, 0], 0)).astype(int) * (method == "moose")
        bins = (waveform.carriers + shifts[:, None, None]) % waveform.fft_len
        r0, r1 = np.take_along_axis(spectra, bins, axis=2).swapaxes(0, 1)
        REFINEMENTS[method](r0, r1, waveform, np.zeros(len(rows)), table)
    table[spoiled] = np.nan
