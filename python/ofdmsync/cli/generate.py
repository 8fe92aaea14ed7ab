"""Write a test recording with known offsets, and its truth.

The truth goes to OUT.truth.json. A SigMF recording also names its waveform, so that analyze needs no options.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from . import options as shared

_RMS = 0.18  # of signal and noise together: 15 dB below the full scale of the integer formats


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="a .sigmf-meta, .cf32, .cf64, .cs16, .cs8 or .cu8 file, or -")
    shared.add_link(parser, frames=200)
    parser.add_argument("--rate", type=shared.positive_hertz, metavar="HZ", help="the sample rate to state")
    parser.add_argument("--freq", type=shared.positive_hertz, metavar="HZ", help="the centre frequency to state")
    shared.add_force(parser)


def run(options: argparse.Namespace) -> int:
    from ..blocks.sample_sink import sample_sink
    from ..dsp.signals import wifi
    from ..dsp.signals.frames import FrameMaker
    from ..flowgraphs.runner import Flowgraph
    from ..io.files import check_target, replacing
    from ..io.recordings.recording import Capture
    from ..io.recordings.writer import Writer

    waveform = shared.waveform_from(options)
    link, maker = shared.link_from(options, waveform), FrameMaker(waveform, options.gap, 0)
    link.amplitude = _RMS / (1 + 10 ** (-max(options.snr, -100) / 10)) ** 0.5
    rate = options.rate or (wifi.SAMP_RATE if waveform.wifi_header else None)
    writer = Writer(options.output, rate, force=options.force)
    truth_path = None if options.output == "-" else Path(f"{options.output}.truth.json")
    if truth_path:
        check_target(truth_path, options.force)
    truth: dict[str, Any] = {"cfo": link.cfo, "sfo": link.sfo, "snr_db": link.snr_db, "frame_period": maker.period}
    if writer.metadata:
        writer.metadata.info |= shared.waveform_note(waveform) | {"ofdmsync:truth": truth}
        writer.metadata.add_capture(Capture(0, options.freq))
    flowgraph = Flowgraph()
    flowgraph.connect(*link.blocks(), sample_sink(lambda samples, tags: writer.write(samples)))
    with writer:
        flowgraph.execute()
    if truth_path:
        truth = {
            "version": 1,
            **truth,
            "frames": link.frames,
            "fading": link.fading,
            "seed": link.seed,
            "samp_rate": rate,
        }
        truth |= {key.split(":")[1]: value for key, value in shared.waveform_note(waveform).items()}
        truth["starts"] = [round((maker.start + n * maker.period) / (1 + link.sfo)) for n in range(link.frames)]
        with replacing(truth_path) as scratch:
            scratch.write_text(json.dumps(truth) + "\n")
        print(f"Wrote {link.frames} {waveform.name} frames ({writer.count} samples), and {truth_path}", file=sys.stderr)
    return 0
