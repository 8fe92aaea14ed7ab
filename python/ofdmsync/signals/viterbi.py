# SPDX-License-Identifier: GPL-3.0-or-later
"""802.11's convolutional code (rate 1/2, constraint length 7), and its Viterbi decoder."""

import numpy as np

from ..dsp.kernels.jit import routine
from ..dsp.kernels.vectors import single

STATES = 64
# The two coded bits, as signs, for each content of the encoder's register. The newest bit is the highest.
CODE = np.array([[2.0 * (bin(r & g).count("1") % 2) - 1 for r in range(128)] for g in (0o133, 0o171)], np.float32)
_FROM_EVEN = CODE[:, :STATES:2].copy()


@routine
def _add_compare_select(a: float, b: float, old: np.ndarray, new: np.ndarray, leads: np.ndarray) -> None:
    """Take in one pair of soft values. The oldest and the newest bit of the register each flip both outputs."""
    for state in range(len(old) // 2):
        gain = a * _FROM_EVEN[0, state] + b * _FROM_EVEN[1, state]
        upper = np.uint64(state + STATES // 2)
        even = old[np.uint64(2 * state)]
        odd = old[np.uint64(2 * state + 1)]
        new[state] = max(even + gain, odd - gain)
        new[upper] = max(even - gain, odd + gain)
        leads[state] = odd - even - gain - gain
        leads[upper] = odd - even + gain + gain


@routine
def viterbi(soft: np.ndarray, is_terminated: bool, bits: np.ndarray, margins: np.ndarray) -> float:
    """Decode pairs of soft values into `bits`, and return the best path's score.

    A terminated code ends in state 0. `margins` gets, for each bit, by how much the path beat its rival there.
    """
    steps = len(soft) // 2
    scores = np.empty((2, STATES), np.float32)
    leads = np.empty((steps, STATES), np.float32)  # by how much a state's odd predecessor beats its even one
    for i in range(STATES):
        scores[0, i] = single(-1e9 * (i > 0))
    for step in range(steps):
        _add_compare_select(soft[2 * step], soft[2 * step + 1], scores[step & 1], scores[~step & 1], leads[step])
    final = scores[steps & 1]
    state = 0
    for i in range(0 if is_terminated else STATES):
        if final[i] > final[state]:
            state = i
    score = final[state]
    for step in range(steps - 1, -1, -1):
        margins[step] = abs(leads[step, state])
        bits[step] = state >> 5
        state = (2 * state & STATES - 1) + (leads[step, state] > 0)
    return score
