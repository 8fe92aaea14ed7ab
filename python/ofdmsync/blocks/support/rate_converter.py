"""A block of the commands' own, which brings a stream to another centre and rate."""

import numpy as np
import pmt

from ...dsp.channel.corrector import Corrector
from .base import Tag
from .resampling import ResamplingBlock
from .tags import RX_FREQ, RX_RATE, tag_number


class rate_converter(ResamplingBlock):
    """Moves `offset` Hz to DC and keeps an output for each `step` inputs. The radio's tags are changed to match.

    `crystal` is the radio's true frequency over the one that its tags state. `exact` is the shift and the step
    to use, if they also correct a crystal.
    """

    def __init__(
        self,
        in_rate: float,
        step: float,
        offset: float = 0.0,
        crystal: float = 1.0,
        exact: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self._shift, self._step, self._offset, self._crystal = offset / in_rate, step, offset, crystal
        self._exact = exact
        Corrector().process(np.zeros(64, np.complex64))  # compile now, not when samples wait
        self._reset()

    def _reset(self) -> None:
        self._begin(Corrector(*self._exact or (self._shift, self._step)))

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._resample(samples, tags)

    def _forward(self, place: int, tag: Tag) -> None:
        if tag.name == RX_RATE:
            tag = tag._replace(value=pmt.from_double(tag_number(tag.value) / self._step))
        elif tag.name == RX_FREQ:
            tag = tag._replace(value=pmt.from_double(tag_number(tag.value) * self._crystal + self._offset))
        super()._forward(place, tag)
