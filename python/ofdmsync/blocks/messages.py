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

# In PMT's wire format an entry is a dict's link, a pair, the key as a symbol, the mark of a type, and the value.
_ENTRY, _END = b"\x09\x07\x02", b"\x06"
_NUMBERS = {0x03: struct.Struct(">i"), 0x04: struct.Struct(">d"), 0x0D: struct.Struct(">q")}

symbol = lru_cache(maxsize=256)(pmt.intern)


@lru_cache(maxsize=64)
def _layout(keys: tuple[str, ...], types: tuple[type, ...]) -> tuple[struct.Struct, list[Any], list[bool], list[str]]:
    """Return how to write a record's numbers in PMT's wire format, which of its values they are, and the other keys."""
    codes, parts = ">", []
    for key, kind in zip(keys, types):
        if kind in (float, int):
            head = _ENTRY + struct.pack(">H", len(key)) + key.encode() + (b"\x04" if kind is float else b"\x0d")
            codes += f"{len(head)}s{'d' if kind is float else 'q'}"
            parts += [head, b""]
    plain = [kind in (float, int) for kind in types]
    return struct.Struct(codes + "s"), [*parts, _END], plain, [key for key, fits in zip(keys, plain) if not fits]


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


def _only_numbers(entries: Any) -> Record | None:
    """Read a dict from its wire format, which is twice as fast as key by key. None if it holds anything else."""
    try:
        data, record, at = pmt.serialize_str(entries), {}, 0
        while data.startswith(_ENTRY, at):
            mark = at + 5 + (data[at + 3] << 8 | data[at + 4])
            number = _NUMBERS[data[mark]]
            record[data[at + 5 : mark].decode()], at = number.unpack_from(data, mark + 1)[0], mark + 1 + number.size
    except Exception:  # PMT cannot serialise all its types
        return None
    return record if data[at:] == _END else None


def from_message(message: Any) -> Record:
    """Return a PMT dict as a Python one. Ours end in their numbers."""
    record: Record = {}
    may_be_ours = True
    try:
        while not pmt.is_null(message):
            pair = pmt.car(message)
            value = pmt.cdr(pair)
            if may_be_ours and pmt.is_number(value):
                if numbers := _only_numbers(message):
                    return record | numbers
                may_be_ours = False
            record[pmt.symbol_to_string(pmt.car(pair))], message = _from_pmt(value), pmt.cdr(message)
    except Exception:  # the converters raise many kinds
        raise ValueError("it is not a dict with symbols for keys") from None
    return record


def _from_pmt(value: Any) -> Any:
    """`pmt.to_python` tries every type in turn, which is slow, so it comes last."""
    if pmt.is_symbol(value):
        return pmt.symbol_to_string(value)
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
