"""A record is a dict of a frame's or a transmitter's figures: what the message ports carry, and `--json` prints."""

import math
import numbers
from typing import Any

Record = dict[str, Any]


def number_in(record: Record, key: str, default: float | None = None, low: float = -math.inf) -> float:
    """Return a message's finite number. Only a deviation may be infinite."""
    value: Any = record.get(key, default)
    if type(value) not in (float, int) and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise ValueError(f"it has no number under {key!r}")
    if not (float(value) >= low and (abs(float(value)) < 1e19 or key.endswith("_std"))):
        raise ValueError(f"its {key} is {value}")
    return float(value)


def with_units(record: Record, fft_len: int, samp_rate: float | None) -> Record:
    """Add `sfo_ppm`, and `cfo_hz` if the sample rate is known."""
    if "sfo" in record:
        record["sfo_ppm"] = record["sfo"] * 1e6
    if samp_rate:
        record["cfo_hz"] = record["cfo"] * samp_rate / fft_len
    return record


def address_text(address: int) -> str:
    return address.to_bytes(6, "big").hex(":")


def plain(record: Record) -> Record:
    """Return a record for strict JSON, which has null but no infinity."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in record.items()
    }
