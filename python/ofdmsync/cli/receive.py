# SPDX-License-Identifier: GPL-3.0-or-later
"""Receive the file or the text that `send` sends. It ends as soon as all packets have arrived.

SOURCE is as for the command live.
"""

import argparse
import sys
from pathlib import Path

from ..dsp.errors import NothingHeard
from ..progress import status_line
from . import options as shared
from . import radio_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "output", nargs="?", type=Path, metavar="FILE", help="where to write (default: standard output)"
    )
    parser.add_argument("--source", required=True, help="the radio")
    radio_options.add_radio(parser, "automatic, or mid-range on a USRP")
    radio_options.add_listening(parser)
    shared.add_force(parser)


def run(options: argparse.Namespace) -> int:
    from ..flowgraphs.packet_receiver import PacketReceiver
    from ..io.files import replacing
    from ..io.radios.drivers import check_radio, open_radio

    shared.resolve_ppm(options, options.source)
    tuning = radio_options.tuning_from(options, options.rate)
    check_radio(tuning)
    if options.output:
        options.outputs.claim(options.output)
    flowgraph = PacketReceiver(options.rate)
    collector = flowgraph.collector

    def is_done() -> bool:
        watchdog(flowgraph.samples)
        show(f"{len(collector.chunks)} of {collector.count or '?'} packets")
        return collector.data is not None or flowgraph.samples >= (options.duration or float("inf")) * options.rate

    with radio_options.quiet_drivers(options.verbose), status_line() as show:
        flowgraph.attach(open_radio(tuning))
        watchdog = radio_options.Watchdog(options)
        flowgraph.execute(is_done)
    counts = ", ".join(f"{count} {name}" for name, count in flowgraph.receiver.counts().items())
    if collector.data is None:
        raise NothingHeard(
            f"{len(collector.chunks)} of {collector.count or 'the'} packets have arrived ({counts}), so nothing was "
            "written: listen for longer, and check that send runs with the same --freq and --rate, and the --gain"
        )
    if options.output:
        with replacing(options.output) as scratch:
            scratch.write_bytes(collector.data)
    else:
        sys.stdout.buffer.write(collector.data)
    print(f"Received {len(collector.data)} bytes. Packets: {counts}.", file=sys.stderr)
    return 0
