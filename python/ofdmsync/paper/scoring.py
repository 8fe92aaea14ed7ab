# SPDX-License-Identifier: GPL-3.0-or-later
"""Pair estimates with the truth, and keep running mean square errors in constant memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..dsp.statistics import MAD_TO_DEVIATION

_OUTLIER = 5.0  # robust deviations from the median error, which a Gaussian error passes once in 10^6
_JUDGED_TOGETHER = 2000  # frames whose errors give that median and deviation


def _count_outliers(errors: list[np.ndarray]) -> int:
    if not errors:
        return 0
    rows = np.concatenate(errors)
    distances = np.abs(rows - np.median(rows, axis=0))
    deviations = np.maximum(MAD_TO_DEVIATION * np.median(distances, axis=0), 1e-15)
    return int(np.sum(np.any(distances > _OUTLIER * deviations, axis=1)))


class Row(TypedDict, total=False):
    """One method at one point. The mean square errors come with their 95% confidence intervals."""

    snr_db: float
    method: str
    cfo_mse: float
    sfo_mse: float
    cfo_mse_low: float
    cfo_mse_high: float
    sfo_mse_low: float
    sfo_mse_high: float
    trials: int
    missed: int
    cfo_bias: float
    sfo_bias: float
    outliers: float  # as a share of the frames that gave an estimate


@dataclass
class Score:
    """Running means of a pair of squared errors (cfo, sfo), and the number of frames that gave no estimate."""

    count: int = 0
    missed: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    signed: int = 0  # frames whose errors were given with their signs, and the sums of those
    signed_sums: np.ndarray = field(default_factory=lambda: np.zeros(2))
    outliers: int = 0
    unjudged: list[np.ndarray] = field(default_factory=list)  # errors that wait for the outlier test
    seconds: float = 0.0  # of processor time that the estimates took

    def add(self, squares: ArrayLike) -> None:
        """Take one pair, or a row a frame."""
        squares = np.reshape(squares, (-1, 2))
        self.count += len(squares)
        self.sums += [squares.sum(axis=0), (squares**2).sum(axis=0)]

    def add_errors(self, errors: ArrayLike) -> None:
        """Take signed errors (cfo, sfo), one pair or a row a frame. A frame with NaN or infinity counts as missed."""
        rows = np.reshape(errors, (-1, 2))
        is_found = np.all(np.abs(rows) < 1e60, axis=1)  # so that the fourth power is finite too
        self.missed += int(np.sum(~is_found))
        rows = rows[is_found]
        if not len(rows):
            return
        self.add(rows**2)
        self.signed += len(rows)
        self.signed_sums += rows.sum(axis=0)
        self.unjudged.append(rows)
        if max(len(self.unjudged), len(rows)) >= _JUDGED_TOGETHER:
            self.outliers += _count_outliers(self.unjudged)
            self.unjudged = []

    def merge(self, other: "Score") -> None:
        self.count += other.count
        self.missed += other.missed
        self.sums += other.sums
        self.signed += other.signed
        self.signed_sums += other.signed_sums
        self.outliers += other.outliers + _count_outliers(other.unjudged)
        self.seconds += other.seconds

    def row(self, method: str) -> Row:
        cfo_mse, sfo_mse = self.mean.tolist()
        (cfo_low, cfo_high), (sfo_low, sfo_high) = self.interval.tolist()
        signed = self.signed or np.nan
        cfo_bias, sfo_bias = (self.signed_sums / signed).tolist()
        return Row(
            method=method,
            cfo_mse=cfo_mse,
            sfo_mse=sfo_mse,
            cfo_mse_low=cfo_low,
            cfo_mse_high=cfo_high,
            sfo_mse_low=sfo_low,
            sfo_mse_high=sfo_high,
            trials=self.count + self.missed,
            missed=self.missed,
            cfo_bias=cfo_bias,
            sfo_bias=sfo_bias,
            outliers=(self.outliers + _count_outliers(self.unjudged)) / signed,
        )

    @property
    def mean(self) -> np.ndarray:
        return self.sums[0] / self.count if self.count else np.full(2, np.nan)

    @property
    def interval(self) -> np.ndarray:
        """The 95% confidence intervals, as rows of (low, high). Taken on a log scale, they stay positive."""
        if self.count < 2:
            return np.full((2, 2), np.nan)
        error = np.sqrt(np.maximum(self.sums[1] / self.count - self.mean**2, 0) / (self.count - 1))
        relative = np.divide(error, self.mean, out=np.zeros(2), where=self.mean > 0)
        return self.mean[:, None] * np.exp(np.outer(relative, [-1.96, 1.96]))


class Mark(NamedTuple):
    start: int
    cfo: float
    sfo: float
    snr_db: float = np.nan


class Pairing:
    """Matches two rising series of marks, the true frames and the reported ones, within `tolerance` samples."""

    def __init__(self, tolerance: int) -> None:
        self._tolerance = tolerance
        self.truths: deque[Mark] = deque()
        self.estimates: deque[Mark] = deque()

    def resolve(self, known_until: float) -> Iterator[tuple[Mark | None, Mark | None]]:
        """Yield (truth, estimate) pairs that later marks cannot change. A missed or a false frame has one None."""
        while self.truths or self.estimates:
            truth = self.truths[0].start if self.truths else np.inf
            estimate = self.estimates[0].start if self.estimates else np.inf
            if abs(truth - estimate) <= self._tolerance:
                yield self.truths.popleft(), self.estimates.popleft()
            elif min(truth, estimate) + self._tolerance >= known_until:
                return
            elif truth < estimate:
                yield self.truths.popleft(), None
            else:
                yield None, self.estimates.popleft()
