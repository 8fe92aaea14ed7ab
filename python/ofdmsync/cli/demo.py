# SPDX-License-Identifier: GPL-3.0-or-later
"""Send frames through a simulated channel, and compare the estimates with the truth."""

import argparse
import dataclasses

from ..dsp.choices import METHODS
from ..dsp.errors import InputError
from . import options as shared
from .text import FrameTable, print_readings

_PAYLOAD = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_link(parser, frames=10)
    parser.add_argument("--method", choices=METHODS, default="kim", help="the preamble estimator (default kim)")


def run(options: argparse.Namespace) -> int:
    from ..flowgraphs.loopback import Loopback
    from ..receiver.records import each_record
    from ..receiver.settings import Settings

    waveform = shared.waveform_from(options)
    if options.payload_symbols is None:
        waveform = dataclasses.replace(waveform, payload_symbols=_PAYLOAD)
    link = shared.link_from(options, waveform)
    track = waveform.has_payload
    max_cfo = min(max(4.0, abs(link.cfo) + 1), waveform.fft_len / 2)
    settings = Settings(waveform, method=options.method, max_cfo=max_cfo, track=track)
    flowgraph = Loopback(link, settings, each_record(settings, [FrameTable(track).add]))
    truth = f"CFO {link.cfo:+g} subcarriers, SFO {link.sfo * 1e6:+g} ppm"
    print(f"{link.frames} {waveform.name} frames of {waveform.payload_symbols} symbols at {link.snr_db:g} dB SNR")
    print(f"Truth: {truth}. Each ± is one standard deviation.\n")
    flowgraph.execute()
    totals = flowgraph.totals
    if not totals.frames:
        raise InputError("no frame was found: raise --snr")
    print(f"\n{totals.frames} of {link.frames} frames found, {totals.tracked} tracked. Truth: {truth}. Combined:")
    print_readings(totals.readings.all())
    return 0
