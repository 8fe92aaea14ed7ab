"""Find the frames in a recording, and report their carrier and sampling offsets."""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..measure.text import FrameTable, Record, print_readings
from . import options as shared

if TYPE_CHECKING:
    from ..flowgraphs.playback import Playback
    from ..flowgraphs.receiver import Settings
    from ..io.recordings.recording import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_recording(parser, "FILE")
    parser.add_argument("--track", action="store_true", help="track each frame's payload, for a far better SFO")
    parser.add_argument("--json", action="store_true", help="print a JSON object a frame, and nothing else")
    parser.add_argument(
        "--plot", type=Path, metavar="IMAGE", help="draw offsets, channel and constellation (PNG, PDF, SVG)"
    )
    parser.add_argument("--annotate", metavar="NAME", help="write a SigMF copy with the estimates as annotations")


def play(flowgraph: Playback, recording: Recording, show_progress: bool) -> None:
    """Run to the recording's end, with a progress bar on a terminal."""
    if not (show_progress and sys.stderr.isatty()):
        flowgraph.execute(sys.stdout.flush)
        return
    from .progress import progress_bar

    with progress_bar(recording.length, "samples") as advance_to:
        flowgraph.execute(lambda: advance_to(flowgraph.source.samples_read()))


def cause_of_silence(samples: Any, settings: Settings, raw_format: str | None = None) -> str | None:
    """Return why the first samples of a stream hold no frame, if they show it."""
    import numpy as np

    from ..dsp.channel.corrector import Corrector
    from ..measure.diagnosis import likely_cause

    samples = np.concatenate(samples)
    if settings.swap_iq:
        samples, raw_format = samples.conj(), None
    if settings.samp_rate and (settings.offset or settings.step != 1):
        samples, raw_format = Corrector(settings.offset / settings.samp_rate, settings.step).process(samples), None
    return likely_cause(samples, settings.waveform, settings.max_cfo, raw_format)


def run(options: argparse.Namespace) -> int:
    from ..blocks.sample_sink import sample_sink
    from ..flowgraphs.playback import Playback
    from ..io.files import check_target
    from ..io.recordings.sigmf_writer import plain
    from ..io.recordings.writer import Writer, sigmf_name

    recording, waveform = shared.recording_from(options)
    track = options.track or bool(options.plot and shared.has_payload(waveform))
    settings = shared.settings_from(options, waveform, recording.samp_rate, recording.center_freq, track)
    table, plot, writer = FrameTable(track), None, None
    if options.plot:
        from ..measure.frame_plot import Plot

        check_target(options.plot, True, recording.paths)
        plot = Plot(options.plot, settings)
    if options.annotate:
        name, inputs = sigmf_name(options.annotate), recording.paths
        writer = Writer(name, recording.samp_rate, force=options.force, inputs=inputs, inherited=recording.metadata)

    def on_frame(record: Record) -> None:
        if options.json:
            print(json.dumps(plain(record)))
        else:
            table.add(record)
        if plot:
            plot.add(record)
        if writer and writer.metadata:
            first, length = record["start"] - waveform.guard_len * settings.step, waveform.preamble_len * settings.step
            writer.metadata.annotate(round(first), round(length), f"{waveform.name} preamble", record)

    flowgraph = Playback(recording, settings, on_frame)
    if plot:
        plot.attach(flowgraph)
    if writer and writer.metadata:
        flowgraph.connect(flowgraph.source, sample_sink(lambda samples, tags: writer.write(samples)))
        for capture in recording.captures:
            writer.metadata.add_capture(capture)
    with writer or contextlib.nullcontext():
        play(flowgraph, recording, show_progress=not sys.stdout.isatty())
    if not flowgraph.frames:
        cause = cause_of_silence(recording.head, settings, recording.raw_format)
        message = f"no {waveform.name} frame was found in {recording.name}"
        if cause:
            raise ValueError(f"{message}: {cause}")
        print(f"{message}. Check --waveform and --rate, and that the signal is above the noise.", file=sys.stderr)
        return 0
    if plot:
        plot.save(recording.name, flowgraph.readings.all())
    if not options.json:
        summarise(flowgraph)
    return 0


def summarise(flowgraph: Playback) -> None:
    settings, readings = flowgraph.settings, flowgraph.readings.all()
    tracked = f", {flowgraph.tracked} tracked" if settings.track else ""
    sources = f" from {len(readings)} transmitters" if len(readings) > 1 else ""
    print(f"\n{flowgraph.frames} frames{sources}{tracked}. Each ± is one standard deviation.")
    print_readings(readings, settings.waveform_rate and settings.waveform_rate / settings.waveform.fft_len)
    if settings.track and flowgraph.last_failure == "lost lock" and flowgraph.tracked < flowgraph.frames / 2:
        print("Most frames lost lock: check --payload-symbols and --modulation.")
    elif not settings.track and all(reading.get("basis") == "preambles" for reading in readings):
        print("Preambles say little about a real clock: add --track or --frame-period.")
