# SPDX-License-Identifier: GPL-3.0-or-later
"""A recording, whatever its format: complex samples in pieces of bounded size, and what is known about them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ...dsp.errors import InputError, option
from ...dsp.resampling import analytic
from ..files import Document

log = logging.getLogger("ofdmsync")

PIECE = 1 << 17
_FASTEST_SOUND = 192e3  # S/s
_NOTABLE_RATE_STD = 2e-6


class Capture(NamedTuple):
    start: int
    frequency: float | None = None
    time: float | None = None


@dataclass
class Recording:
    name: str
    read: Callable[[], Iterator[np.ndarray]]
    length: int | None = None
    samp_rate: float | None = None
    captures: list[Capture] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    metadata: Document = field(default_factory=dict)  # SigMF's
    raw_format: str | None = None  # where the file itself does not say
    once: bool = False  # a pipe cannot be opened again
    channels: int = 1  # antennas, of which one is read
    is_real: bool = False  # then `read` gives zeros for Q, unless it `is_analytic` already
    is_analytic: bool = False
    may_be_interleaved: bool = False  # a bare list of real numbers, which may be I and Q in turn
    rate_std: float = 0.0  # how well `samp_rate` is known, as a share of it
    driver: str | None = None  # of the radio that made it, where the file shows that

    @property
    def center_freq(self) -> float | None:
        return self.captures[0].frequency if self.captures else None

    @property
    def is_sound(self) -> bool:
        return bool(self.is_real and self.samp_rate and self.samp_rate <= _FASTEST_SOUND)

    def warn_of_rounding(self) -> None:
        if self.rate_std > _NOTABLE_RATE_STD:
            text = (
                "the rate in %s is rounded to whole hertz, and has no GPS times to fix it. That limits the answer to "
                "± %.2g ppm: give the exact rate with %s"
            )
            log.warning(text, self.name, self.rate_std * 1e6, option("samp_rate"))

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield the samples as complex64. Integers are scaled to ±1, and real values are made analytic."""
        count = 0
        try:
            for piece in analytic(self.read()) if self.is_real and not self.is_analytic else self.read():
                count += len(piece)
                yield piece
        except InputError:
            raise
        except Exception as error:  # the disk's, or one of a decompressor's many
            raise InputError(f"{self.name} is damaged after {count} samples ({error})") from None
        if not count:
            raise InputError(f"{self.name} holds no samples")


def chosen_channel(name: str, count: int, channel: int | None) -> int:
    if channel is None and count > 1:
        log.warning(
            f"%s has %d channels: reading the first; {option('channel')} chooses from 0 to %d", name, count, count - 1
        )
    if not 0 <= (channel or 0) < count:
        raise InputError(
            f"{name} has {count} channel{'s' * (count > 1)}, counted from 0, so {option('channel')} {channel} is none"
        )
    return channel or 0


@np.errstate(all="ignore")
def counts_up(column: np.ndarray) -> bool:
    """Tell whether values are a time or an index: they go one way, or by one step but for a few jumps."""
    steps = np.diff(np.asarray(column, float))
    if len(steps) < 16 or not steps.any():
        return False
    usual = np.median(steps)
    is_even = usual != 0 and np.mean(np.abs(steps - usual) < 0.1 * abs(usual)) > 0.9
    return bool(is_even or np.count_nonzero(steps) > 2 and (np.all(steps >= 0) or np.all(steps <= 0)))


def _level(dtype: np.dtype) -> tuple[float, float]:
    """Return the value that stands for zero, and the distance from it that stands for one."""
    if dtype.kind == "f":
        return 0.0, 1.0
    half = 2.0 ** (8 * dtype.itemsize - 1)
    return (half - 0.5 if dtype.kind == "u" else 0.0), half


def to_complex(values: np.ndarray) -> np.ndarray:
    """Turn interleaved I and Q of any number type into complex64."""
    zero, full = _level(values.dtype)
    with np.errstate(all="ignore"):
        if values.dtype.kind == "f":
            return np.ascontiguousarray(values, np.float32).view(np.complex64)
        wide: type = np.float32 if values.dtype.itemsize < 4 else np.float64
        scaled = (values.astype(wide) - wide(zero)) * wide(1 / full)
        return np.ascontiguousarray(scaled, np.float32).view(np.complex64)


def from_complex(samples: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """Return interleaved I and Q of a number type, and how many of them had to be clipped."""
    values = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if dtype.kind == "f":
        return values.astype(dtype, copy=False), 0
    zero, full = _level(dtype)
    scaled = np.rint(np.nan_to_num(values) * full + zero)
    limits = np.iinfo(dtype)
    clipped = np.clip(scaled, limits.min, limits.max)
    return clipped.astype(dtype), int(np.sum(clipped != scaled))


def read_blocks(stream: IO[bytes], name: str, width: int, size: int | None = None) -> Iterator[bytes]:
    """Yield whole samples of `width` bytes as they come in, until `size` bytes or the stream's end."""
    read = getattr(stream, "read1", stream.read)
    rest = b""
    left = size
    while left is None or left > 0:
        data = read(PIECE * width if left is None else min(left, PIECE * width))
        if not data:
            if left:
                log.warning("%s ends %d bytes before its header says: it was cut off", name, left)
            break
        left = None if left is None else left - len(data)
        data = rest + data
        whole = len(data) - len(data) % width
        rest = data[whole:]
        yield data[:whole]
    if rest:
        log.warning("%s: the last sample is cut off (%d of its %d bytes) and is left out", name, len(rest), width)


def with_zero_q(values: np.ndarray) -> np.ndarray:
    return to_complex(np.repeat(values, 2)).real.astype(np.complex64)


def read_interleaved(
    stream: IO[bytes],
    name: str,
    dtype: np.dtype,
    size: int | None = None,
    channel: int = 0,
    channels: int = 1,
    parts: int = 2,
) -> Iterator[np.ndarray]:
    """`parts` is 2 for I and Q, and 1 for real values."""
    for data in read_blocks(stream, name, parts * dtype.itemsize * channels, size):
        values = np.frombuffer(data, dtype).reshape(-1, channels, parts)[:, channel].ravel()
        yield to_complex(values) if parts == 2 else with_zero_q(values)
