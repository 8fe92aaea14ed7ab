"""Pair estimates with the truth, and keep running mean square errors in constant memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


@dataclass
class Score:
    """Running means of a pair of squared errors (cfo, sfo), and the number of frames that gave no estimate."""

    count: int = 0
    missed: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))

    def add(self, squares: ArrayLike) -> None:
        """Take one pair, or a row a frame."""
        squares = np.reshape(squares, (-1, 2))
        self.count += len(squares)
        self.sums += [squares.sum(axis=0), (squares**2).sum(axis=0)]

    def merge(self, other: "Score") -> None:
        self.count += other.count
        self.missed += other.missed
        self.sums += other.sums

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
