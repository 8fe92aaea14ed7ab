"""Measure a recording's offsets, and write it again without them.

The first pass measures, and the second corrects from the first sample on, following slow drift. With --cfo or --sfo
it removes those values and measures nothing.
"""

from __future__ import annotations

import argparse
import contextlib
import sys
from typing import TYPE_CHECKING

from ..measure.text import Record, print_readings
from . import options as shared
from .analyze import cause_of_silence, play

if TYPE_CHECKING:
    from ..flowgraphs.receiver import Settings
    from ..io.recordings.recording import Recording

_STRETCH_SECONDS = 1.0  # a crystal that warms up moves by less than 0.2 ppm in this time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_recording(parser, "IN")
    parser.add_argument("output", metavar="OUT", help="a .sigmf-meta, .cf32, .cf64, .cs16, .cs8 or .cu8 file, or -")
    parser.add_argument("--cfo", type=float, help="remove this CFO, in subcarriers")
    parser.add_argument("--sfo", type=shared.ratio, help="remove this SFO, as 30e-6 or 30ppm")


def _measure(recording: Recording, settings: Settings) -> list[tuple[int, float, float]]:
    """Return (first input sample, cfo, sfo) for each stretch, from the reading at that stretch's end."""
    from ..blocks.offset_corrector import MAX_SFO_STD
    from ..dsp.clock.transmitters import ASSUMED_RATE
    from ..flowgraphs.playback import Playback
    from ..io.recordings.recording import log

    stretch = _STRETCH_SECONDS * (settings.samp_rate or ASSUMED_RATE)
    marks: list[tuple[int, Record]] = []

    def on_frame(record: Record) -> None:
        if record["start"] > (marks[-1][0] if marks else 0) + stretch:
            marks.append((record["start"], flowgraph.readings.all()[0]))

    flowgraph = Playback(recording, settings, on_frame)
    play(flowgraph, recording, show_progress=True)
    readings = flowgraph.readings.all()
    if not readings:
        cause = cause_of_silence(recording.head, settings, recording.raw_format) or "check --waveform and --rate"
        raise ValueError(f"no {settings.waveform.name} frame was found in {recording.name}: {cause}")
    with contextlib.redirect_stdout(sys.stderr):
        print(f"Measured on {flowgraph.frames} frames:")
        print_readings(readings, settings.waveform_rate and settings.waveform_rate / settings.waveform.fft_len)
    if len(readings) > 1:
        log.warning("there are %d transmitters: correcting for the one with most frames", len(readings))
    schedule, sfo = [], None
    for first, reading in reversed(
        list(zip([0, *(start for start, _ in marks)], [*(each for _, each in marks), readings[0]]))
    ):
        if reading.get("sfo_std", 1) <= MAX_SFO_STD:
            sfo = reading["sfo"]
        schedule.append((first, reading["cfo"], sfo or 0.0))
    if sfo is None:
        log.warning("the SFO is too uncertain to remove, so only the CFO is: give --frame-period, a payload or --sfo")
    return schedule[::-1]


def run(options: argparse.Namespace) -> int:
    from ..dsp import checks
    from ..dsp.channel.corrector import correct_stretches
    from ..io.recordings.reader import replayable
    from ..io.recordings.writer import Writer

    recording, waveform = shared.recording_from(options)
    settings = shared.settings_from(
        options, waveform, recording.samp_rate, recording.center_freq, shared.has_payload(waveform)
    )
    inherited = {
        "global": {
            key: value
            for key, value in recording.metadata.get("global", {}).items()
            if key not in ("ofdmsync:truth", "core:offset")
        }
    }
    writer = Writer(
        options.output, settings.waveform_rate, force=options.force, inputs=recording.paths, inherited=inherited
    )
    if options.cfo is None and options.sfo is None:
        again = replayable(recording, lambda: shared.recording_from(options)[0])
        schedule = _measure(recording, settings)
        recording = again()
    else:
        schedule = [(0, checks.cfo(options.cfo or 0.0, waveform.fft_len), checks.sfo(options.sfo or 0.0))]
    pieces = (piece.conj() if settings.swap_iq else piece for piece in recording.pieces())
    shift = settings.offset / (settings.samp_rate or 1)
    if writer.metadata:
        for capture in recording.captures:
            start = round(capture.start * (1 + schedule[0][2]) / settings.step)
            writer.metadata.add_capture(
                capture._replace(start=start, frequency=capture.frequency and capture.frequency + settings.offset)
            )
    with writer:
        for samples in correct_stretches(pieces, schedule, waveform.fft_len, shift, settings.step):
            writer.write(samples)
    print(f"Wrote {writer.count} samples to {options.output}", file=sys.stderr)
    return 0
