# SPDX-License-Identifier: GPL-3.0-or-later
"""Send a file or some text as packets, for `receive` to hear.

SINK is as for the command transmit. Transmit into a cable, or where you are allowed to.
"""

import argparse
import contextlib
import sys

from ..dsp.errors import InputError
from . import options as shared
from . import radio_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("file", nargs="?", metavar="FILE", help="what to send, or - for standard input")
    what.add_argument("--text", help="send this instead")
    parser.add_argument("--sink", required=True, help="the radio")
    radio_options.add_radio(parser, "the lowest on a USRP, else the driver's")
    shared.add_ppm(parser)
    parser.add_argument("--repeat", type=shared.count, default=0, metavar="N", help="rounds (default: until Ctrl-C)")


def _data(options: argparse.Namespace, limit: int) -> bytes:
    if options.text is not None:
        return options.text.encode(errors="surrogateescape")
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if options.file == "-" else open(options.file, "rb") as stream:
            return stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {options.file}: {error.strerror}") from None


def run(options: argparse.Namespace) -> int:
    import time

    from ..flowgraphs.packet_sender import PacketSender
    from ..io import transfer
    from ..io.radios.drivers import check_radio, open_radio

    packets = transfer.to_packets(_data(options, transfer.MAX_BYTES))
    tuning = radio_options.transmitter_tuning(options)
    check_radio(tuning)
    with radio_options.quiet_drivers(options.verbose):
        flowgraph = PacketSender(open_radio(tuning), options.rate, packets, options.repeat)
        print(f"Sending {len(packets)} packets again and again. Ctrl-C stops.", file=sys.stderr)
        end = time.monotonic() + (options.duration or float("inf"))
        with contextlib.suppress(KeyboardInterrupt):
            flowgraph.execute(lambda: time.monotonic() > end)
    return 0
