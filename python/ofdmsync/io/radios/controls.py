"""Set a radio's rate, frequency, gain and bandwidth through any of the stock blocks, within what the device can do."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

from ...dsp.errors import InputError, option

Ranges = list[tuple[float, float]]

RTL_RATES: Ranges = [(225_001, 300_000), (900_001, 3_200_000)]
_RTL_CRYSTAL = 28_800_000 << 22
_ANY: Ranges = [(0.0, math.inf)]
_RAISES = (1, 1.005, 1.01, 1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 2, 3)  # asked for in turn, while the device rounds down
_LITTLE_LOW = 0.999  # of the wanted rate, which the guard band still covers


def _spans(ranges: Ranges, scale: float = 1e6) -> str:
    low = min(low for low, _ in ranges)
    high = max(high for _, high in ranges)
    return f"{low / scale:g} to {high / scale:g}"


def check_frequency(frequency: float, ranges: Ranges) -> None:
    if not any(low <= frequency <= high for low, high in ranges):
        meant = [
            unit for unit, scale in (("M", 1e6), ("G", 1e9)) for low, high in ranges if low <= frequency * scale <= high
        ]
        fix = (
            f"it counts hertz, so did you mean {frequency:g}{meant[0]}?"
            if meant
            else f"it tunes from {_spans(ranges)} MHz"
        )
        raise InputError(f"{option('center_freq')} is out of range for the radio at {frequency:.10g} Hz: {fix}")


def check_gain(gain: float, ranges: Ranges) -> None:
    if not any(low - 1e-6 <= gain <= high + 1e-6 for low, high in ranges):
        raise InputError(f"{option('gain')} {gain:g} is out of range: the radio has {_spans(ranges, 1)} dB")


@dataclass
class Controls:
    """`limits` may give the ranges of "rate", "frequency" and "gain" that a driver cannot ask its device for."""

    block: Any
    limits: dict[str, Ranges] = field(default_factory=dict)

    @property
    def _is_uhd(self) -> bool:
        return hasattr(self.block, "set_samp_rate")

    @property
    def _is_soapy(self) -> bool:
        return hasattr(self.block, "get_frequency_range")

    @property
    def _is_rtl(self) -> bool:
        return self.ranges("rate") == RTL_RATES

    def ranges(self, what: str) -> Ranges:
        """Return what the device can do, for "rate", "frequency", "gain" or "bandwidth"."""
        if what in self.limits or not (self._is_uhd or self._is_soapy):
            return self.limits.get(what, [] if what == "bandwidth" else _ANY)
        if self._is_uhd:
            name = {"rate": "get_samp_rates", "frequency": "get_freq_range"}.get(what, f"get_{what}_range")
            with contextlib.suppress(RuntimeError, ValueError, IndexError):  # an empty range
                span = getattr(self.block, name)()
                return [(span.start(), span.stop())]
            return [] if what == "bandwidth" else _ANY
        found = getattr(self.block, f"get_{'sample_rate' if what == 'rate' else what}_range")(0)
        spans = [(span.minimum(), span.maximum()) for span in (found if isinstance(found, list) else [found])]
        return spans if spans or what == "bandwidth" else _ANY

    def _ask_rate(self, rate: float) -> float:
        if self._is_uhd:
            self.block.set_samp_rate(rate)
            return self.block.get_samp_rate()
        channel = [0] * self._is_soapy
        self.block.set_sample_rate(*channel, rate)
        if self._is_rtl:  # the dongle divides its crystal by a multiple of 4; its drivers round what that gives
            return _RTL_CRYSTAL / (_RTL_CRYSTAL // int(rate) & ~3)
        return self.block.get_sample_rate(*channel)

    def set_rate(self, wanted: float) -> float:
        """Set the rate, or the nearest above it that the device can make, and a bandwidth to suit. Return that rate."""
        ranges = self.ranges("rate")
        for factor in _RAISES:
            asked = min((max(low, wanted * factor) for low, high in ranges if high >= wanted * factor), default=None)
            rate = self._ask_rate(max(high for _, high in ranges) if asked is None else asked)
            if rate >= wanted * (1 - 1e-6 if asked else _LITTLE_LOW):
                self._set_bandwidth(rate)
                return rate
        raise InputError(
            f"the radio samples at {_spans(ranges)} MS/s, not at {wanted / 1e6:g}: lower {option('samp_rate')}"
        )

    def _set_bandwidth(self, rate: float) -> None:
        """Some drivers filter at three quarters of the rate unless told otherwise, which cuts the outer carriers."""
        ranges = [(low, high) for low, high in self.ranges("bandwidth") if high > 0]
        if ranges:
            width = min((max(low, rate) for low, high in ranges if high >= rate), default=max(ranges)[1])
            self.block.set_bandwidth(*((width, 0) if self._is_uhd else (0, width)))

    def tune(self, frequency: float) -> float:
        """Return the frequency that the device says it has."""
        check_frequency(frequency, self.ranges("frequency"))
        if self._is_soapy:
            self.block.set_frequency(0, frequency)
            return self.block.get_frequency(0)
        self.block.set_center_freq(frequency, 0)
        return self.block.get_center_freq(0) if self._is_uhd else float(int(frequency))

    def set_gain(self, gain: float | None, transmit: bool) -> None:
        """None is automatic; on a USRP it is mid-range, or the lowest to transmit."""
        if gain is not None:
            check_gain(gain, self.ranges("gain"))
        if self._is_uhd and gain is None:
            self.block.set_normalized_gain(0.0 if transmit else 0.5, 0)
        elif self._is_soapy and not transmit and self.block.has_gain_mode(0):
            self.block.set_gain_mode(0, gain is None)
        elif not self._is_uhd and not self._is_soapy:
            self.block.set_gain_mode(gain is None)
        if gain is not None:
            self.block.set_gain(*((0, gain) if self._is_soapy else (gain, 0)))

    def set_antenna(self, antenna: str) -> None:
        self.block.set_antenna(*((0, antenna) if self._is_soapy else (antenna, 0)))
