"""A radio's `rx_time`, `rx_rate` and `rx_freq` tags."""

import math

import pmt

from ...dsp.clock.timebase import Timebase
from .base import Tag
from .tags import RX_FREQ, RX_RATE, RX_TIME, tag_number

RADIO_TAGS = RX_TIME, RX_RATE, RX_FREQ


def note_radio_tags(tags: list[Tag], timebase: Timebase) -> None:
    """Queue them for the samples that they concern. Those of another shape than UHD's are passed over."""
    for tag in tags:
        if tag.name == RX_TIME and pmt.is_tuple(tag.value) and pmt.length(tag.value) == 2:
            seconds, fraction = (tag_number(pmt.tuple_ref(tag.value, i)) for i in range(2))
            if math.isfinite(seconds + fraction):
                timebase.expect(tag.offset, timebase.set_time, int(seconds), fraction)
        elif tag.name == RX_RATE and 0 < tag_number(tag.value) < math.inf:
            timebase.expect(tag.offset, timebase.set_rate, tag_number(tag.value))
        elif tag.name == RX_FREQ and math.isfinite(tag_number(tag.value)):
            timebase.expect(tag.offset, timebase.set_frequency, tag_number(tag.value))
