"""Tag keys, and the way between Python dicts and PMT."""

import math
import struct
from collections.abc import Iterable
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
import pmt

from ..dsp.receiver.records import Record

FRAME_START, CFO_EST, SFO_EST = ESTIMATE_TAGS = "frame_start", "cfo_est", "sfo_est"
CFO_TRUE, SFO_TRUE, SNR_TRUE = TRUTH_TAGS = "cfo_true", "sfo_true", "snr_true"
TX_FRAME, TX_START = "tx_frame", "tx_start"
RX_TIME, RX_RATE, RX_FREQ = "rx_time", "rx_rate", "rx_freq"
# Python blocks cannot see that their input has ended, so our sources mark the last sample of a finite stream.
STREAM_END = "stream_end"

symbol = lru_cache(maxsize=256)(pmt.intern)


@lru_cache(maxsize=64)
def _layout(keys: tuple[str, ...], types: tuple[type, ...]) -> tuple[struct.Struct, list[Any], list[bool], list[str]]:
    """Return how to write a record's numbers in PMT's wire format, which of its values they are, and the other keys."""
    codes, parts = ">", []
    for key, kind in zip(keys, types):
        if kind in (float, int):
            # A dict's link, a pair, the key as a symbol, then the mark of a double or of a 64-bit integer.
            head = (
                b"\x09\x07\x02" + struct.pack(">H", len(key)) + key.encode() + (b"\x04" if kind is float else b"\x0d")
            )
            codes += f"{len(head)}s{'d' if kind is float else 'q'}"
            parts += [head, b""]
    plain = [kind in (float, int) for kind in types]
    return struct.Struct(codes + "s"), [*parts, b"\x06"], plain, [key for key, fits in zip(keys, plain) if not fits]


def to_message(record: Record) -> Any:
    """Return a PMT dict. Its numbers are deserialised in one call, which is twice as fast as key by key."""
    packer, template, plain, others = _layout(tuple(record), tuple(map(type, record.values())))
    parts = template.copy()
    parts[1::2] = compress(record.values(), plain)
    message = pmt.deserialize_str(packer.pack(*parts))
    for key in others:
        value = record[key]
        pair = _constant(key, value) if type(value) in (str, bool) else pmt.cons(symbol(key), _to_pmt(value))
        message = pmt.dcons(pair, message)
    return message


@lru_cache(maxsize=256)
def _constant(key: str, value: str | bool) -> Any:
    return pmt.cons(symbol(key), pmt.to_pmt(value))


def _to_pmt(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return (pmt.init_c32vector if value.dtype.kind == "c" else pmt.init_f32vector)(len(value), value.tolist())
    return pmt.to_pmt(value.item() if isinstance(value, np.generic) else value)


def from_message(message: Any) -> Record:
    """Return a PMT dict as a Python one. `pmt.to_python` tries every type in turn, which is slow, so it comes last."""
    record = {}
    try:
        while not pmt.is_null(message):
            pair, message = pmt.car(message), pmt.cdr(message)
            value = pmt.cdr(pair)
            read = pmt.to_double if pmt.is_real(value) else pmt.to_long if pmt.is_integer(value) else _from_pmt
            record[pmt.symbol_to_string(pmt.car(pair))] = read(value)
    except Exception:  # the converters raise many kinds
        raise ValueError("it is not a dict with symbols for keys") from None
    return record


def _from_pmt(value: Any) -> Any:
    if pmt.is_c32vector(value):
        return np.array(pmt.c32vector_elements(value), np.complex64)
    return pmt.to_python(value)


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
