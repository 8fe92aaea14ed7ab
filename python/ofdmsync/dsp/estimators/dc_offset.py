"""Fit a receiver's DC offset and the channel to two known symbols together. Arrays have a value an FFT bin."""

from typing import Any

import numpy as np

from ..kernels.jit import inlined, routine
from ..kernels.vectors import copy, energy_of, fill, inner, power, scaled, single, single_complex

_SIGNIFICANT = 7.0  # noise alone puts this many times its share on one dimension once in a thousand frames


@inlined
def _part_along(values: np.ndarray, vector: np.ndarray) -> Any:
    """Inside `project`'s own loop, LLVM leaves this one and the next scalar."""
    total = single_complex(0)
    for i in range(len(values)):
        total += scaled(values[i], vector[i])
    return total


@inlined
def _add_part(part: complex, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += scaled(part, vector[i])


@routine
def project(values: np.ndarray, basis: np.ndarray, out: np.ndarray) -> None:
    """Write the part of `values` that lies in the span of `basis`'s real orthonormal rows to `out`; with none, all."""
    if not len(basis):
        copy(values, out)
        return
    fill(out, 0.0)
    for row in range(len(basis)):
        _add_part(_part_along(values, basis[row]), basis[row], out)


@routine
def _take_out_channel(pair: np.ndarray, training: np.ndarray, basis: np.ndarray, work: np.ndarray) -> None:
    raw, channel, first, second = work[0], work[1], training[0], training[1]
    for i in range(len(raw)):
        total = pair[0, i] * first[i].conjugate() + pair[1, i] * second[i].conjugate()
        raw[i] = scaled(total, single(1) / (power(first[i]) + power(second[i]) + single(1e-20)))
    project(raw, basis, channel)
    for m in range(2):
        for i in range(len(raw)):
            pair[m, i] -= channel[i] * training[m, i]


@routine
def dc_offset(
    spectra: np.ndarray, marks: np.ndarray, training: np.ndarray, basis: np.ndarray, work: np.ndarray
) -> complex:
    """Return the constant that stands out in `spectra`, or 0. `marks` holds what a constant of 1 gives.

    All three have a row a symbol, and `spectra` and `marks` are spoilt. `basis` is as for `project`.
    """
    whole = energy_of(marks[0]) + energy_of(marks[1])
    _take_out_channel(spectra, training, basis, work)
    _take_out_channel(marks, training, basis, work)
    along, left = inner(marks[0], spectra[0]) + inner(marks[1], spectra[1]), energy_of(marks[0]) + energy_of(marks[1])
    rest = energy_of(spectra[0]) + energy_of(spectra[1])
    dimensions = 2 * spectra.shape[1] - (len(basis) or spectra.shape[1])
    return along * (1 / left) if left > 0.05 * whole and power(along) / left > _SIGNIFICANT * rest / dimensions else 0j
