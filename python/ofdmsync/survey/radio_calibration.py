# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibrate a running radio: on a given frequency, or on the first station of a scan that holds."""

import contextlib
import math
import sys
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..dsp.errors import NothingHeard, option
from ..io.radios.drivers import Radio
from ..progress import status_line
from ..stations.bands import Band
from ..stations.calibrator import Calibrator
from ..stations.crystal import Reading, with_applied
from ..stations.hopping import Tuner
from ..stations.scan import Found, Scan
from .calibration import Progress, check_limit
from .request import Target

STATION_RATE = 1.92e6  # LTE's own, which an RTL-SDR makes exactly
_GOOD_PPM = 0.1
# With no station; with one that never gets that good:
_GIVE_UP_SECONDS = 5.0
_LONGEST_SECONDS = 30.0
_FALSE_FIND_SECONDS = 1.5  # after which a scan goes on, if its find has not come again
_STARTING_SECONDS = 0.1  # in which a radio may still send what it had before
_SCAN_GAIN = 0.6  # of the radio's range. An automatic gain would level the spectrum out


class Reader(Tuner, Protocol):
    def read(self, seconds: float) -> np.ndarray: ...


class Listener:
    """`watch` makes what feeds a calibrator. An `endless` run goes on when the answer is good."""

    def __init__(
        self,
        radio: Radio,
        reader: Reader,
        target: Target,
        watch: Callable[[Calibrator], Progress],
        duration: float | None,
        endless: bool,
    ) -> None:
        self._radio = radio
        self._reader = reader
        self._target = target
        self._watch = watch
        self._limit = duration or (math.inf if endless else _LONGEST_SECONDS)
        self._endless = endless
        self._patience = math.inf if endless or duration else _GIVE_UP_SECONDS

    def _follow(self, calibrator: Calibrator, patience: float) -> tuple[Reading, Progress] | None:
        progress = self._watch(calibrator)
        with contextlib.suppress(KeyboardInterrupt):
            while calibrator.seconds < self._limit - 1e-6:
                progress.add(self._reader.read(min(0.05, self._limit - calibrator.seconds)))
                reading = None if self._endless else calibrator.reading()
                if reading and calibrator.is_checked and reading["ppm_correction_std"] <= _GOOD_PPM:
                    break
                if calibrator.seconds > patience and math.isinf(calibrator.heard_at):
                    break
        if not calibrator.reading():
            calibrator.finish()
        reading = calibrator.reading()
        return (with_applied(reading, self._target.ppm), progress) if reading else None

    def _calibrator(self, channel: float, signal: str) -> Calibrator:
        """The radio's own rate and frequency have the correction in them already."""
        offset = channel - (self._radio.center_freq or 0.0)
        rate = self._reader.samp_rate
        return Calibrator(rate, channel, signal, self._target.durations, offset=offset, is_paced=True)

    def at(self, frequency: float | None) -> tuple[Reading, Progress]:
        radio = self._radio
        target = self._target
        if radio.controls and frequency:
            self._reader.read(_STARTING_SECONDS)
            calibrator = self._calibrator(frequency + (target.offset or 0.0), target.signal)
        else:
            calibrator = target.calibrator(self._reader.samp_rate / radio.crystal, frequency)
        if result := self._follow(calibrator, self._patience):
            return result
        check_limit(calibrator)
        raise NothingHeard(
            f"no station was found in {calibrator.seconds:.1f} s: check that {option('center_freq')} is "
            f"the middle of an LTE, DAB or "
            f"television channel or on a 5G block, and the antenna and {option('gain')}; or leave out "
            f"{option('center_freq')} to scan"
        )

    def scan(self, bands: list[Band], first: Found | None) -> tuple[Reading, Progress]:
        radio = self._radio
        if radio.controls and radio.gain is None:
            radio.gain = _SCAN_GAIN * min(radio.controls.ranges("gain")[-1][1], 80)
            self._reader.dim(False)
        with status_line() as show:
            scan = Scan(self._reader, bands, self._target.signal, (radio.reach[0][0], radio.reach[-1][1]), show)
            for found in scan.finds(first):
                show("")
                print(f"Found {found.signal.upper()} on {found.frequency / 1e6:.7g} MHz.", file=sys.stderr)
                scan.hopper.stay(found.frequency)
                if result := self._follow(self._calibrator(found.frequency, found.signal), _FALSE_FIND_SECONDS):
                    return result
        raise AssertionError("a scan ends by saying why")
