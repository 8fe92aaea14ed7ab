"""Fit a receiver's DC offset and the channel to two known symbols together. Arrays hold an FFT, in eights."""

import numpy as np

from ..kernels.jit import routine
from ..kernels.lanes import eights, get, put, total
from ..kernels.vectors import copy, energy_of, inner, power

_SIGNIFICANT = 7.0  # noise alone puts this many times its share on one dimension once in a thousand frames
_LEAST_APART = 0.05  # share of DC's pattern that no channel explains; with less, the two cannot be told apart


@routine
def project(values: np.ndarray, basis: np.ndarray, out: np.ndarray, parts: np.ndarray) -> None:
    """Write the part of `values` that lies in the span of `basis`'s real orthonormal rows to `out`; with none, all.

    `parts` is worked in.
    """
    if not len(basis):
        copy(values, out)
        return
    for row in range(0, len(basis), 2):  # two at once share the work of reading `values`
        other, along, along_other = min(row + 1, len(basis) - 1), 0j, 0j
        for i in eights(values):
            value = get(values, i)
            along, along_other = along + value * get(basis[row], i), along_other + value * get(basis[other], i)
        parts[row], parts[other] = total(along), total(along_other)
    for i in eights(values):
        inside = 0j
        for row in range(len(basis)):
            inside += parts[row] * get(basis[row], i)
        put(out, i, inside)


@routine
def _take_out_channel(pair: np.ndarray, training: np.ndarray, basis: np.ndarray, work: np.ndarray) -> None:
    raw, channel = work[0], work[1]
    for i in eights(raw):
        first, second = get(training[0], i), get(training[1], i)
        both = get(pair[0], i) * first.conjugate() + get(pair[1], i) * second.conjugate()
        put(raw, i, both * (1 / (power(first) + power(second) + 1e-20)))
    project(raw, basis, channel, work[2])
    for m in range(2):
        for i in eights(raw):
            put(pair[m], i, get(pair[m], i) - get(channel, i) * get(training[m], i))


@routine
def dc_offset(
    spectra: np.ndarray, marks: np.ndarray, training: np.ndarray, basis: np.ndarray, size: int, work: np.ndarray
) -> complex:
    """Return the constant that stands out in `spectra`, or 0. `marks` holds what a constant of 1 gives.

    All three have a row a symbol, and `spectra` and `marks` are spoilt. `basis` is as for `project`.
    """
    whole = energy_of(marks[0]) + energy_of(marks[1])
    _take_out_channel(spectra, training, basis, work)
    _take_out_channel(marks, training, basis, work)
    along, left = inner(marks[0], spectra[0]) + inner(marks[1], spectra[1]), energy_of(marks[0]) + energy_of(marks[1])
    rest = energy_of(spectra[0]) + energy_of(spectra[1])
    dimensions = 2 * size - (len(basis) or size)
    return (
        along * (1 / left)
        if left > _LEAST_APART * whole and power(along) / left > _SIGNIFICANT * rest / dimensions
        else 0j
    )
