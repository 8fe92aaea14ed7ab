# SPDX-License-Identifier: GPL-3.0-or-later
"""Packets → `ofdm_tx` → radio. As a program, this is the `send` command."""

import itertools
from collections.abc import Sequence

import numpy as np
from gnuradio import blocks, gr

from ..blocks.ofdm_tx import ofdm_tx
from ..blocks.support.base import StreamBlock
from ..blocks.support.tags import whole_number
from ..io.radios.drivers import Radio
from .runner import Flowgraph, run_program
from .transmitter import towards

_KEY = "packet_length"
_GAIN = 0.012  # brings QPSK to an RMS of 0.17, and the header's peak below full scale
_TAIL_PACKETS = 4  # that hold nothing, and push the last real one through the buffers


class _packet_source(StreamBlock):
    def __init__(self, packets: Sequence[bytes], rounds: int) -> None:
        super().__init__(inputs=0, out_type=np.uint8)
        repeats = itertools.repeat(packets, rounds) if rounds else itertools.repeat(packets)
        self._packets = itertools.chain(itertools.chain.from_iterable(repeats), [bytes(256)] * _TAIL_PACKETS)

    def _refill(self, input_items: list[np.ndarray]) -> bool:
        for packet in itertools.islice(self._packets, 64):
            self._tag(self._emitted, _KEY, whole_number(len(packet)))
            self._emit(np.frombuffer(packet, np.uint8))
        return bool(self._backlog)


class PacketSender(Flowgraph):
    """Sends all the packets `rounds` times, or for ever if that is 0, back to back at `rate`."""

    def __init__(self, radio: Radio, rate: float, packets: Sequence[bytes], rounds: int) -> None:
        super().__init__()
        transmitter = ofdm_tx(packet_length_tag_key=_KEY, bps_payload=2, scramble_bits=True)
        untagged = blocks.tag_gate(gr.sizeof_gr_complex)
        self.connect(
            _packet_source(packets, rounds),
            transmitter,
            untagged,
            blocks.multiply_const_cc(_GAIN),
            *towards(radio, rate),
        )


if __name__ == "__main__":
    run_program("send")
