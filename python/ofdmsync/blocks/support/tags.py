"""Tag keys, and the numbers that tags carry."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import pmt

FRAME_START, CFO_EST, SFO_EST = ESTIMATE_TAGS = "frame_start", "cfo_est", "sfo_est"
CFO_TRUE, SFO_TRUE, SNR_TRUE = TRUTH_TAGS = "cfo_true", "sfo_true", "snr_true"
TX_FRAME, TX_START = "tx_frame", "tx_start"
RX_TIME, RX_RATE, RX_FREQ = "rx_time", "rx_rate", "rx_freq"
# Python blocks cannot see that their input has ended, so our sources mark the last sample of a finite stream.
STREAM_END = "stream_end"

symbol = lru_cache(maxsize=256)(pmt.intern)


def tag_number(value: Any) -> float:
    """Return a tag's value as a float, or NaN if it is no real number."""
    try:
        return pmt.to_double(value)
    except ValueError:
        return float(pmt.to_uint64(value)) if pmt.is_uint64(value) else math.nan


def tag_groups(tags: Iterable[Any], keys: tuple[str, ...]) -> list[tuple[int, list[float]]]:
    """Return each sample that carries all of `keys`, with their numbers."""
    found: dict[int, dict[str, float]] = {}
    for tag in tags:
        if tag.name in keys:
            found.setdefault(tag.offset, {})[tag.name] = tag_number(tag.value)
    return [(offset, [values[key] for key in keys]) for offset, values in found.items() if len(values) == len(keys)]
