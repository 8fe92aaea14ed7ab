"""A standard's grids as the tables that the kernels take, with a value an FFT bin.

Bins run up from the lowest carrier in use, so the empty ones at the edges come last. Tables are padded to eights.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..estimators.known_symbols import template
from ..kernels.fft import Plan, make_plan
from ..kernels.jit import routine
from ..kernels.lanes import padded
from ..signals.standard import Grid
from ..signals.waveform import Waveform

_LARGEST_BASIS = 1 << 19  # carriers × taps; beyond it each carrier's gain is estimated by itself


class Layout(NamedTuple):
    size: int
    cp_len: int
    lag: int
    reach: int  # the longest channel that is looked for
    identical: bool
    plan: Plan
    numbers: np.ndarray  # each bin's carrier
    carriers: np.ndarray
    places: np.ndarray  # each carrier's bin
    pilot_places: np.ndarray  # the bins that ever hold a pilot
    levellers: np.ndarray
    polarity: np.ndarray
    # The rest have a row a grid, padded with zeros, and become `Cells`.
    training: np.ndarray
    pilots: np.ndarray
    data: np.ndarray
    columns: np.ndarray
    widths: np.ndarray
    basis: np.ndarray
    ranks: np.ndarray
    spans: np.ndarray  # how many bins it takes to hold the grid, `places` and `pilot_places`


class Cells(NamedTuple):
    """One grid."""

    size: int
    numbers: np.ndarray
    pilot_places: np.ndarray
    training: np.ndarray  # two rows
    pilots: np.ndarray  # a row a symbol, as is `data`
    data: np.ndarray
    columns: np.ndarray  # the data carriers' bins, lowest carrier first
    basis: np.ndarray  # orthonormal responses of a channel as long as the prefix; none if the channel is not smoothed


@routine
def cells_of(layout: Layout, grid: int) -> Cells:
    columns, basis = layout.columns[grid][: layout.widths[grid]], layout.basis[grid][: layout.ranks[grid]]
    training, pilots, data = layout.training[grid], layout.pilots[grid], layout.data[grid]
    return Cells(layout.size, layout.numbers, layout.pilot_places, training, pilots, data, columns, basis)


def _basis(waveform: Waveform, grid: Grid) -> np.ndarray:
    delays = np.arange(-1, waveform.cp_len + 2) - waveform.cp_len / 2
    if len(grid.carriers) * len(delays) > _LARGEST_BASIS or not np.allclose(np.abs(grid.training[1]), 1):
        return np.zeros((0, len(grid.carriers)))
    angles = 2 * np.pi * np.outer(grid.carriers, delays) / waveform.fft_len
    return scipy.linalg.orth(np.cos(angles) + np.sin(angles), 1e-2).T  # for delays even about 0, this spans the same


@lru_cache(maxsize=16)
def layout(waveform: Waveform) -> Layout:
    size, known, grids = waveform.fft_len, template(waveform), waveform.framing.grids(waveform.outline)
    period, bases = math.lcm(*(len(grid.pilots) for grid in grids)), [_basis(waveform, grid) for grid in grids]
    lowest = min(each.min() for each in (known.carriers, *(grid.carriers for grid in grids)))

    def bins_of(carriers: np.ndarray) -> np.ndarray:
        return (carriers - lowest).astype(np.uint32)

    def in_bins(tables: list[np.ndarray], dtype: type) -> np.ndarray:
        out: np.ndarray = np.zeros((len(grids), max(map(len, tables)), padded(size)), dtype)
        for target, table, grid in zip(out, tables, grids):
            target[: len(table), bins_of(grid.carriers)] = table
        return out

    columns = [bins_of(grid.carriers[grid.data.any(axis=0)]) for grid in grids]
    pilots = np.unique(np.concatenate([grid.carriers[grid.pilots.any(axis=0)] for grid in grids]))
    return Layout(
        size,
        waveform.cp_len,
        waveform.lag,
        known.reach,
        known.identical,
        make_plan(size, np.complex64),
        (np.arange(padded(size)) + lowest).astype(np.float32),
        known.carriers,
        bins_of(known.carriers),
        bins_of(pilots),
        known.levellers,
        waveform.pilot_polarity.astype(np.float32),
        in_bins([grid.training for grid in grids], np.complex64),
        in_bins([np.tile(grid.pilots, (period // len(grid.pilots), 1)) for grid in grids], np.complex64),
        in_bins([np.tile(grid.data, (period // len(grid.data), 1)) for grid in grids], np.float32),
        np.array([np.pad(each, (0, size - len(each))) for each in columns], np.uint32),
        np.array([len(each) for each in columns]),
        in_bins(bases, np.float32),
        np.array([len(each) for each in bases]),
        np.array([np.r_[grid.carriers, known.carriers, pilots].max() + 1 - lowest for grid in grids]),
    )
