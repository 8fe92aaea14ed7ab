"""A block of the commands' own, which brings a wide or off-centre stream to the waveform's rate."""

import numpy as np
import pmt

from ..dsp.channel.corrector import Corrector
from .base import Tag
from .messages import RX_FREQ, RX_RATE, tag_number
from .resampling import ResamplingBlock


class down_converter(ResamplingBlock):
    """Moves `offset` Hz to DC and resamples from `in_rate` to `out_rate`. The radio's tags are changed to match."""

    def __init__(self, in_rate: float, out_rate: float, offset: float) -> None:
        super().__init__()
        self._shift, self._step, self._offset = offset / in_rate, in_rate / out_rate, offset
        self._reset()

    def _reset(self) -> None:
        self._begin(Corrector(self._shift, self._step))

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._resample(samples, tags)

    def _forward(self, place: int, tag: Tag) -> None:
        if tag.name == RX_RATE:
            tag = tag._replace(value=pmt.from_double(tag_number(tag.value) / self._step))
        elif tag.name == RX_FREQ:
            tag = tag._replace(value=pmt.from_double(tag_number(tag.value) + self._offset))
        super()._forward(place, tag)
