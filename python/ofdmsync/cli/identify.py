# SPDX-License-Identifier: GPL-3.0-or-later
"""Find each signal in a recording: where it lies, whether it is OFDM, and the command that measures it."""

from __future__ import annotations

import argparse
import json
import sys
from typing import TYPE_CHECKING

from ..progress import reading_progress
from . import options as shared

if TYPE_CHECKING:
    from ..survey.identification import SignalRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_input(parser, "FILE")
    parser.add_argument("--json", action="store_true", help="print a JSON object a signal")
    shared.add_plot(parser, "a spectrogram with the signals marked")


def _lines(signal: SignalRecord) -> str:
    parts = [signal["kind"]]
    if signal["offset_hz"] is not None and signal["bandwidth_hz"] is not None:
        parts.append(
            f"{signal['offset_hz'] / 1e3:+,.1f} kHz from the centre, {signal['bandwidth_hz'] / 1e3:,.1f} kHz wide"
        )
    if signal["useful_s"] and signal["prefix_s"]:
        parts.append(f"subcarriers {1 / signal['useful_s']:,.1f} Hz apart, prefix {signal['prefix_s'] * 1e6:.4g} µs")
    if signal["useful_samples"]:
        parts.append(f"{signal['useful_samples']:.1f} + {signal['prefix_samples']:.1f} samples")
    return "; ".join(parts) + (f"\n    {signal['command']}" if signal["command"] else "; not OFDM")


def run(options: argparse.Namespace) -> int:
    from ..io.files import save_figure
    from ..survey.analysis import tapped
    from ..survey.identification import Identification
    from .advice import command_line

    source = shared.source_from(options)
    recording = shared.open_input(options)
    if options.plot:
        options.outputs.claim_image(options.plot)
    with reading_progress(recording.length) as advance:
        found = Identification(recording, tapped(recording, [advance]).pieces())
    records = found.records(lambda step: command_line(step, source))
    for signal in records:
        print(json.dumps(signal) if options.json else _lines(signal))
    if not records:
        print(f"{recording.name} holds no signal that stands above its noise.", file=sys.stderr)
    elif not recording.samp_rate:
        print("note: give --rate for hertz and seconds, and for stations to be named", file=sys.stderr)
    if options.plot:
        from .plots import spectrogram_figure

        save_figure(spectrogram_figure(found), options.plot)
    return 0
