# SPDX-License-Identifier: GPL-3.0-or-later
"""Tell whether one transmitter's frames are really two transmitters', too near in CFO to be sorted apart."""

from typing import NamedTuple

import numpy as np

_KEPT = 1024  # frames
_LEAST_FRAMES = 8
_LEAST_GROUP = 3
_LEAST_SHARE = 0.1  # of the frames, so that a few odd ones make no group
# Between the groups' means, in deviations within a group. Cut in two, noise gives 2.7, and a steady drift 3.5:
_APART = 5.0
_FEW = 24.0  # over the number of frames, which chance adds to that
_STRIDE = 32  # frames, after which a long stream is judged again


class Gap(NamedTuple):
    cfo: float = 0.0
    sfo: float = 0.0


def _gap_between_groups(cfos: np.ndarray, sfos: np.ndarray) -> Gap:
    """Cut the sorted CFOs where that leaves the least variance, as Otsu's method does."""
    count = len(cfos)
    order = np.argsort(cfos)
    values = cfos[order] - cfos.mean()
    least = max(_LEAST_GROUP, round(_LEAST_SHARE * count))
    sizes = np.arange(1, count)
    between = np.cumsum(values)[:-1] ** 2 * count / (sizes * (count - sizes))
    size = int(between.argmax()) + 1
    within = max(values @ values - between.max(), 0.0) / (count - 2)
    gap = values[size:].mean() - values[:size].mean()
    if not (least <= size <= count - least and gap**2 > (_APART + _FEW / count) ** 2 * within):
        return Gap()
    return Gap(float(gap), float(abs(sfos[order[size:]].mean() - sfos[order[:size]].mean())))


class Groups:
    """Keeps a transmitter's latest tracked offsets."""

    def __init__(self) -> None:
        self._rows = np.zeros((0, 2))
        self._count = 0
        self._judged = 0, Gap()

    def add(self, cfos: np.ndarray, sfos: np.ndarray) -> None:
        self._rows = np.concatenate([self._rows, np.column_stack([cfos, sfos])])[-_KEPT - _STRIDE :]
        self._count += len(cfos)

    def gap(self) -> Gap:
        """Return how far the two groups lie apart, or zeros if there is one."""
        skipped = self._count % _STRIDE if self._count > 4 * _STRIDE else 0
        if self._judged[0] != self._count - skipped >= _LEAST_FRAMES:
            rows = self._rows[: len(self._rows) - skipped][-_KEPT:]
            self._judged = self._count - skipped, _gap_between_groups(*rows.T)
        return self._judged[1]
