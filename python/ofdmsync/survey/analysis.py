"""Run the receiver over a recording, and give its transmitters' readings."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..io.recordings.recording import Recording
from ..receiver.chain import Chain, Totals
from ..receiver.records import Frames, TransmitterRecord
from ..receiver.settings import Settings
from ..signals import wifi


def tapped(recording: Recording, taps: Iterable[Callable[[np.ndarray], object]]) -> Recording:
    """Return the recording, with each piece also handed to `taps` as it is read."""

    def read() -> Iterator[np.ndarray]:
        for piece in recording.pieces():
            for tap in taps:
                tap(piece)
            yield piece

    return replace(recording, read=read, is_real=False)


def receive(recording: Recording, settings: Settings, on_frames: Callable[[Frames], None]) -> Totals:
    """Run the receiver on plain arrays, to the recording's end."""
    chain = Chain(settings, on_frames)
    chain.mark(recording.captures)
    return chain.run(recording.pieces(), recording.once)


def final_readings(totals: Totals, is_corrected: bool = False) -> list[TransmitterRecord]:
    """Return the readings. Wi-Fi devices are judged against their tolerance, if the receiver's own error is out.

    `is_corrected` says that the radio itself has taken that error out.
    """
    settings = totals.settings
    readings = totals.readings.all()
    if settings.by_address and settings.center_freq and (is_corrected or settings.ppm is not None):
        for reading in readings:
            if "cfo_ppm_std" in reading:
                reading["tolerance_ppm"] = wifi.tolerance_ppm(settings.center_freq)
                reading["verdict"] = _standing(reading, reading["tolerance_ppm"])
    return readings


_CORRECTION_PPM = 0.3  # the deviation that is allowed for the receiver's own correction and tuning


def _standing(reading: TransmitterRecord, tolerance: float) -> str:
    """Carrier and clock must both be inside, by three deviations."""
    pairs = [
        (reading["cfo_ppm"], reading["cfo_ppm_std"]),
        (reading.get("sfo_ppm", 0.0), reading.get("sfo_std", math.inf) * 1e6),
    ]
    margins = [(abs(value), 3 * math.hypot(deviation, _CORRECTION_PPM)) for value, deviation in pairs]
    if any(value - margin > tolerance for value, margin in margins):
        return "outside"
    return "inside" if all(value + margin < tolerance for value, margin in margins) else "too near to tell"
