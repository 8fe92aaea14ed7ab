"""A block of the commands' own, which hands a stream to a Python function."""

from collections.abc import Callable

import numpy as np

from .base import StreamBlock, Tag


class sample_sink(StreamBlock):
    """Calls `take(samples, tags)` with each piece. The samples are valid during the call alone."""

    def __init__(self, take: Callable[[np.ndarray, list[Tag]], None]) -> None:
        super().__init__(outputs=0)
        self._take = take

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._take(samples, tags)
