"""Measure a radio's crystal error from LTE, DAB or television on the air, or in a recording.

With --source and no --freq it scans for a station. SOURCE is as for the command live, such as rtlsdr.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import re
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..dsp.choices import SIGNALS
from ..measure.text import uncertain
from ..progress import progress_bar, reading_progress
from . import options as shared
from . import radio_options

if TYPE_CHECKING:
    from ..dsp.calibration.calibrator import Calibrator
    from ..dsp.calibration.verdict import Reading
    from ..flowgraphs.calibrator import Tap
    from ..io.radios.drivers import Radio
    from ..measure.calibration import Target
    from ..measure.calibration_watch import Progress

_RATE = 1.92e6  # LTE's own, which an RTL-SDR makes exactly
_GOOD_PPM = 0.1
_PLOT_STEP = 0.05  # seconds
_GIVE_UP_SECONDS, _LONGEST_SECONDS = 5.0, 30.0  # with no station; with one that never gets that good
_STARTING_SECONDS = 0.1  # in which a radio may still send what it had before
_SCAN_GAIN = 0.6  # of the radio's range. An automatic gain would level the spectrum out


def _durations(text: str) -> tuple[float, ...]:
    values = tuple(shared.seconds(part) for part in re.split(r"[,:+]", text))
    if len(values) != 2:
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}: write the useful symbol and its prefix, like 896us,112us"
        )
    return values


def _bands(text: str) -> list[str | tuple[float, float]]:
    spans = [(part, re.split(r":|\.\.|(?<![eE])-", part)) for part in text.lower().split(",")]
    return [
        (shared.hertz(ends[0]), shared.hertz(ends[1])) if len(ends) == 2 and part[:1].isdigit() else part
        for part, ends in spans
    ]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    way = parser.add_mutually_exclusive_group(required=True)
    way.add_argument("input", nargs="?", metavar="FILE", help="a recording, or - for standard input")
    way.add_argument("--source", help="a radio")
    parser.add_argument(
        "--freq", type=shared.positive_hertz, metavar="HZ", help="the channel's middle (default: the file's, or scan)"
    )
    parser.add_argument(
        "--rate", type=shared.positive_hertz, metavar="HZ", help="sample rate (default: the file's, or 1.92M)"
    )
    parser.add_argument("--offset", type=shared.hertz, metavar="HZ", help="how far above the centre the channel lies")
    parser.add_argument("--signal", type=str.lower, choices=SIGNALS, default="auto", help="(default: find out)")
    parser.add_argument(
        "--durations", type=_durations, metavar="TU,TG", help="another OFDM's symbol and prefix, as 896us,112us"
    )
    parser.add_argument(
        "--band", type=_bands, default=[], help="scan only these: lte, dab, tv, lte800, b20 or 790M:822M"
    )
    parser.add_argument(
        "--duration", type=shared.seconds, metavar="S", help="follow a radio's station for at most this long"
    )
    parser.add_argument("--watch", action="store_true", help="keep going, and print a reading every --interval")
    parser.add_argument("--interval", type=shared.seconds, default=1.0, metavar="S", help="(default 1)")
    parser.add_argument("--json", action="store_true", help="print the result as a JSON object")
    parser.add_argument("--swap-iq", action="store_true", help="exchange I and Q")
    shared.add_plot(parser, "the correction over time")
    shared.add_file(parser)
    radio_options.add_device(parser, "automatic, or fixed for a scan")
    radio_options.add_listening(parser)


def _progress(options: argparse.Namespace, calibrator: Calibrator) -> Progress:
    from ..measure.calibration_watch import Progress

    first: list[float] = []

    def show(seconds: float, reading: Reading | None) -> None:
        if options.json:
            print(json.dumps({"seconds": seconds, **(reading or {"stations": []})}), flush=True)
        elif reading:
            first.extend([reading["ppm_correction"]] * (not first))
            value = uncertain(reading["ppm_correction"], reading["ppm_correction_std"])
            drift, snr_db = reading["ppm_correction"] - first[0], reading["stations"][0]["snr_db"]
            print(f"{seconds:7.1f} s  correction {value} ppm  drift {drift:+.2f} ppm  SNR {snr_db:.1f} dB", flush=True)
        else:
            print(f"{seconds:7.1f} s  no station", flush=True)

    if options.watch:
        return Progress(calibrator, options.interval, show)
    return Progress(calibrator, _PLOT_STEP if options.plot else float("inf"), lambda *_: None)


def _from_file(options: argparse.Namespace) -> tuple[Reading, Progress]:
    from ..measure.calibration import calibrate_recording

    recording = shared.source_from(options).open()
    with reading_progress(recording.length, not options.watch) as advance:
        return calibrate_recording(recording, _target(options), partial(_progress, options), advance)


def _target(options: argparse.Namespace) -> Target:
    from ..measure.calibration import Target

    return Target._make(getattr(options, name) for name in Target._fields)


def _find(options: argparse.Namespace, radio: Radio, tap: Tap) -> Calibrator:
    from ..dsp.calibration.calibrator import Calibrator
    from ..measure.scan import Scan, choose_bands

    if not radio.controls:
        return _target(options).calibrator(radio.samp_rate / radio.crystal, options.freq)
    if options.freq:
        tap.read(_STARTING_SECONDS)
        offset = options.freq - (radio.center_freq or 0.0)
        return Calibrator(radio.samp_rate, options.freq, options.signal, options.durations, offset=offset)
    bands = choose_bands(options.band, options.signal, radio.reach)
    scan = Scan(tap, bands, options.signal, (radio.reach[0][0], radio.reach[-1][1]))
    with progress_bar(scan.hops, "frequencies") as advance_to:
        calibrator, frequency = scan.run(advance_to)
    print(f"Found a station near {frequency / 1e6:.1f} MHz.", file=sys.stderr)
    return calibrator


def _follow(options: argparse.Namespace, progress: Progress, tap: Tap) -> None:
    calibrator = progress.calibrator
    limit = options.duration or (float("inf") if options.watch else _LONGEST_SECONDS)
    with contextlib.suppress(KeyboardInterrupt):
        while calibrator.seconds < limit - 1e-6:
            progress.add(tap.read(min(0.05, limit - calibrator.seconds)))
            reading = None if options.watch else calibrator.reading()
            if reading and calibrator.is_checked and reading["ppm_correction_std"] <= _GOOD_PPM:
                return
            if not (options.watch or options.duration or reading) and calibrator.seconds > _GIVE_UP_SECONDS:
                return
    calibrator.finish()


def _from_radio(options: argparse.Namespace) -> tuple[Reading, Progress]:
    from ..dsp.calibration.calibrator import Calibrator
    from ..dsp.calibration.verdict import with_applied
    from ..flowgraphs.calibrator import Tap
    from ..io.radios.drivers import check_radio, open_radio
    from ..measure.calibration import NoStation, check_limit
    from ..measure.scan import choose_bands

    tuning = radio_options.tuning_from(options, options.rate or _RATE)
    check_radio(tuning, needs_frequency=bool(options.durations))
    if not options.freq:
        choose_bands(options.band, options.signal, [(0, float("inf"))])
    Calibrator(tuning.rate, options.freq, options.signal, options.durations).prepare()
    with radio_options.quiet_drivers(options.verbose):
        radio = open_radio(tuning)
        if radio.controls and not options.freq and options.gain is None:
            radio.controls.set_gain(_SCAN_GAIN * min(radio.controls.ranges("gain")[-1][1], 80), False)
        tap = Tap(
            radio,
            options.swap_iq,
            lambda *heard: radio_options.check_alive(options, *heard),
            radio_options.lost_connection(options),
        )
        with tap.running():
            progress = _progress(options, _find(options, radio, tap))
            _follow(options, progress, tap)
    if reading := progress.calibrator.reading():
        return with_applied(reading, options.ppm), progress
    check_limit(progress.calibrator)
    raise NoStation(
        f"no station was found in {progress.calibrator.seconds:.1f} s: check that --freq is the middle of an LTE, DAB "
        "or television channel, and the antenna and --gain; or leave out --freq to scan"
    )


def run(options: argparse.Namespace) -> int:
    from ..io.files import check_image, save_figure
    from ..io.radios.drivers import driver_of
    from ..measure.calibration import NoStation
    from ..measure.calibration_text import calibration_lines

    if options.plot:
        check_image(options.plot, [Path(options.input)] if options.input else [])
    try:
        result, progress = _from_radio(options) if options.source else _from_file(options)
    except NoStation:
        if options.json:
            print(
                json.dumps({"ppm_correction": None, "ppm_correction_std": None, "basis": None, "stations": []}),
                flush=True,
            )
        raise
    if options.plot:
        save_figure(progress.plot(result), options.plot)
    driver = driver_of(options.source) if options.source else None
    print(json.dumps(result) if options.json else "\n".join(calibration_lines(result, driver)))
    return 0
