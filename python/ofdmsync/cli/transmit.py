"""Send periodic frames for `live` to hear.

SINK is uhd[:ARGS] for a USRP, soapy:ARGS, or zmq:tcp://HOST:PORT. Transmit into a cable, or where you are allowed to.
"""

import argparse
import contextlib
import sys

from . import options as shared

_GAP = 40  # with qpsk64-sdr, a period of 1000 samples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sink", required=True, help="the radio, as above")
    shared.add_radio(parser, "the lowest on a USRP, else the driver's")
    parser.add_argument(
        "--frame-period", type=shared.count, metavar="N", help=f"samples from frame to frame (default: a gap of {_GAP})"
    )


def run(options: argparse.Namespace) -> int:
    from ..dsp.signals.frames import FrameMaker
    from ..flowgraphs.transmitter import Transmitter
    from ..io.radios.drivers import check_radio, open_radio
    from ..io.recordings.recording import log

    waveform = shared.waveform_from(options)
    check_radio(options.sink, options.rate, options.freq, transmit=True)
    length = FrameMaker(waveform, 0, 0).period
    period = length + _GAP if options.frame_period is None else options.frame_period
    if period < length:
        raise ValueError(f"--frame-period must be at least {length}, the frame's own length")
    radio = open_radio(options.sink, options.rate, options.freq, options.gain, options.antenna, transmit=True)
    if abs(radio.samp_rate / options.rate - 1) > 1e-7:
        log.warning(
            "the radio samples at %.3f S/s, not %.3f: give the receiver that rate", radio.samp_rate, options.rate
        )
    frames = max(1, round(options.duration * radio.samp_rate / period)) if options.duration else 0
    flowgraph = Transmitter(radio, waveform, frames, period - length)
    where = f" on {radio.center_freq / 1e6:g} MHz" if radio.center_freq else ""
    print(
        f"Sending {waveform.name} every {period} samples at {radio.samp_rate / 1e6:g} MS/s{where}. Ctrl-C stops.",
        file=sys.stderr,
    )
    with contextlib.suppress(KeyboardInterrupt):
        flowgraph.execute()
    return 0
