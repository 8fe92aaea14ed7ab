"""The estimators that work on R0(k) and R1(k) in NumPy: the paper's two grid searches, and Moose's."""

from functools import lru_cache

import numpy as np

from ..signals.waveform import Waveform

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
    scale, k = 2 * np.pi * waveform.lag / waveform.fft_len, waveform.carriers
    errors = (ratio * np.exp(-1j * scale * (np.outer(sfo, k) + (cfo * (1 + sfo) - removed)[:, None]))).imag ** 2
    weights = np.linalg.pinv(np.column_stack([np.ones(len(k)), k])) / scale
    table[:, 2], table[:, 3] = _with_grid_error(*(weights**2 @ errors.T))


def moose(r0: np.ndarray, r1: np.ndarray, waveform: Waveform, removed: np.ndarray, table: np.ndarray) -> None:
    """Replace them by Moose's CFO, on `kim`'s branch. It takes η as zero and knows nothing about it."""
    scale = 2 * np.pi * waveform.lag / waveform.fft_len
    total = np.sum(r1 * r0.conj(), axis=1)
    table[:, 0] += np.angle(total * np.exp(-1j * scale * (table[:, 0] - removed))) / scale
    table[:, 1], table[:, 3] = 0, np.inf


REFINEMENTS = {"kim-grid": kim_grid, "nguyen-le": nguyen_le, "moose": moose}
