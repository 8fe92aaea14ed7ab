"""Apply a radio's `rx_time`, `rx_rate` and `rx_freq` tags in step with the frames that they concern."""

import math
from collections import deque

import pmt

from ..dsp.clock.timebase import Timebase
from ..dsp.receiver.records import Record, with_units
from .base import Tag
from .messages import RX_FREQ, RX_RATE, RX_TIME, tag_number


class RadioTags:
    def __init__(self, fft_len: int, samp_rate: float | None) -> None:
        self.timebase = Timebase(samp_rate)
        self._fft_len = fft_len
        self._waiting: deque[Tag] = deque()

    def add(self, tags: list[Tag]) -> None:
        self._waiting.extend(tag for tag in tags if tag.name in (RX_TIME, RX_RATE, RX_FREQ))

    def restart(self) -> None:
        self._waiting.clear()
        self.timebase.restart()

    def advance(self, index: int) -> None:
        """Apply the tags up to a sample. Those of another shape than UHD's are passed over."""
        while self._waiting and self._waiting[0].offset <= index:
            tag = self._waiting.popleft()
            if tag.name == RX_TIME and pmt.is_tuple(tag.value) and pmt.length(tag.value) == 2:
                seconds, fraction = (tag_number(pmt.tuple_ref(tag.value, i)) for i in range(2))
                if math.isfinite(seconds + fraction):
                    self.timebase.set_time(tag.offset, int(seconds), fraction)
            elif tag.name == RX_RATE and 0 < tag_number(tag.value) < math.inf:
                self.timebase.set_rate(tag.offset, tag_number(tag.value))
            elif tag.name == RX_FREQ and math.isfinite(tag_number(tag.value)):
                self.timebase.set_frequency(tag_number(tag.value))

    def describe(self, record: Record) -> Record:
        """Add to a frame's record its units for people, and what the radio has said up to its start."""
        self.advance(record["start"])
        timebase = self.timebase
        time = timebase.time(record["start"])
        if time is not None:
            record["time"] = time
        if timebase.center_freq is not None:
            record["center_freq"] = timebase.center_freq
        if timebase.gaps:
            record["gaps"] = timebase.gaps
        return with_units(record, self._fft_len, timebase.samp_rate)
