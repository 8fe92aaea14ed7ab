# SPDX-License-Identifier: GPL-3.0-or-later
"""The `ofdm_tx` block."""

import math
from collections.abc import Sequence

import numpy as np
import pmt
from gnuradio import blocks, digital, fft, gr, pdu

from ..dsp import checks
from ..signals.gr_ofdm import OfdmTx
from ..signals.gr_packets import CRC_BYTES, MAX_PACKET_BYTES, labelled_points
from .support.base import Block, StreamBlock, log
from .support.packet_link import packet_waveform, tag_key
from .support.tags import Tag, symbol, tag_number

_STOCK_CONSTELLATIONS = {1: digital.constellation_bpsk, 2: digital.constellation_qpsk, 3: digital.constellation_8psk}


class _length_check(Block):
    """Reports a packet that is too long for the header, which the stock block would send with a wrong length."""

    def __init__(self, key: str) -> None:
        super().__init__([np.uint8], None)
        self._key = symbol(key)

    def _work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        count = len(input_items[0])
        for tag in self.gateway.get_tags_in_window(0, 0, count, self._key):
            if tag_number(tag.value) > MAX_PACKET_BYTES and not self._complaints:
                self._complaints += 1
                text = "ofdm_tx got a packet of %d bytes, which no receiver can read: send at most %d"
                log.error(text, tag_number(tag.value), MAX_PACKET_BYTES)
        self.gateway.consume(0, count)
        return 0


class _burst_tagger(StreamBlock):
    """Adds `tx_sob` and `tx_eob` to the first and the last sample of each tagged packet."""

    def __init__(self, key: str) -> None:
        super().__init__()
        self._key = key

    def _reset(self) -> None:
        """It keeps nothing."""

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        for tag in tags:
            place = tag.offset - self._read + self._emitted
            self._tag(place, *tag[1:])
            if tag.name == self._key:
                self._tag(place, "tx_sob", pmt.PMT_T)
                self._tag(place + int(tag_number(tag.value)) - 1, "tx_eob", pmt.PMT_T)
        self._emit(samples.copy())


def _mapper(bits: int) -> gr.basic_block:
    points = _STOCK_CONSTELLATIONS[bits]().points() if bits in _STOCK_CONSTELLATIONS else labelled_points(bits).tolist()
    return digital.chunks_to_symbols_bc(points)


def _holding(block: gr.basic_block, items: int) -> gr.basic_block:
    """Give a block room for two of the longest packets. A tagged stream stalls on one that outgrows its buffer."""
    block.set_min_output_buffer(0, 2 * items + 64)
    return block


class ofdm_tx(gr.hier_block2):
    """Sends packets of 1 to 4,091 bytes as GNU Radio's `digital.ofdm_tx` does, from the same blocks.

    Args:
        fft_len … scramble_bits: as for `digital.ofdm_tx`. `bps_payload` may also be 4 or 6, for 16-QAM and 64-QAM,
            which only our `ofdm_rx` receives. `debug_log` writes no files.
        preamble: `stock`, or `paper` for two identical QPSK symbols, which only our `ofdm_rx` receives.
        pdu_input: packets come as PDUs on the message port `pdus`, and there is no stream input.
        burst_tags: adds `tx_sob` and `tx_eob` to each packet, for a USRP.
    """

    def __init__(
        self,
        fft_len: int = 64,
        cp_len: int = 16,
        packet_length_tag_key: str = "packet_length",
        occupied_carriers: Sequence[Sequence[int]] | None = None,
        pilot_carriers: Sequence[Sequence[int]] | None = None,
        pilot_symbols: Sequence[Sequence[complex]] | None = None,
        bps_header: int = 1,
        bps_payload: int = 1,
        sync_word1: Sequence[complex] | None = None,
        sync_word2: Sequence[complex] | None = None,
        rolloff: int = 0,
        debug_log: bool = False,
        scramble_bits: bool = False,
        *,
        preamble: str = "stock",
        pdu_input: bool = False,
        burst_tags: bool = False,
    ) -> None:
        waveform, standard = packet_waveform(
            fft_len=fft_len,
            cp_len=cp_len,
            occupied_carriers=occupied_carriers,
            pilot_carriers=pilot_carriers,
            pilot_symbols=pilot_symbols,
            bps_header=bps_header,
            bps_payload=bps_payload,
            sync_word1=sync_word1,
            sync_word2=sync_word2,
            scramble_bits=scramble_bits,
            preamble=preamble,
        )
        key = tag_key("packet_length_tag_key", packet_length_tag_key)
        rolloff = checks.integer("rolloff", rolloff, 0, waveform.cp_len)
        inputs = gr.io_signature(0, 0, 0) if pdu_input else gr.io_signature(1, 1, gr.sizeof_char)
        gr.hier_block2.__init__(self, "ofdm_tx", inputs, gr.io_signature(1, 1, gr.sizeof_gr_complex))
        source = self
        if pdu_input:
            source = _holding(pdu.pdu_to_tagged_stream(gr.types.byte_t, key), MAX_PACKET_BYTES)
            self.message_port_register_hier_in("pdus")
            self.msg_connect(self, "pdus", source, "pdus")
        self.connect(source, _length_check(key))
        points = math.ceil(8 * (MAX_PACKET_BYTES + CRC_BYTES) / standard.known_bits)
        symbols = 4 + points // min(map(len, standard.occupied_carriers))
        size = waveform.fft_len
        allocator = digital.ofdm_carrier_allocator_cvc(
            size,
            standard.occupied_carriers,
            standard.pilot_carriers,
            standard.pilot_symbols,
            [standard.sync_word1] if standard.has_one_word else [standard.sync_word1, standard.sync_word2],
            key,
        )
        chain = [
            self._points_of(source, standard, key, points),
            _holding(allocator, symbols),
            _holding(fft.fft_vcc(size, False, (), True), symbols),
            _holding(
                digital.ofdm_cyclic_prefixer(size, waveform.symbol_len, rolloff, key),
                (symbols + 1) * waveform.symbol_len,
            ),
        ]
        if burst_tags:
            chain.append(_burst_tagger(key))
        self.connect(*chain, self)

    def _points_of(self, source: gr.basic_block, standard: OfdmTx, key: str, points: int) -> gr.basic_block:
        """Connect what turns bytes into the points of header and payload, and return its last block."""
        longest = MAX_PACKET_BYTES + CRC_BYTES
        crc = _holding(digital.crc32_bb(False, key), longest)
        header = digital.packet_header_ofdm(
            standard.occupied_carriers,
            1,
            bits_per_header_sym=standard.bps_header,
            bits_per_payload_sym=standard.known_bits,
            scramble_header=standard.scramble_bits,
        )
        mux = _holding(blocks.tagged_stream_mux(gr.sizeof_gr_complex, key, 1), points + standard.fft_len)
        header_bits = _holding(digital.packet_headergenerator_bb(header.base(), key), standard.fft_len)
        self.connect(source, crc, header_bits, _holding(_mapper(standard.bps_header), standard.fft_len), (mux, 0))
        scrambler = digital.additive_scrambler_bb(0x8A, 0x7F if standard.scramble_bits else 0, 7, 0, 8, key)
        repacker = blocks.repack_bits_bb(8, standard.known_bits, key)
        self.connect(
            crc,
            _holding(scrambler, longest),
            _holding(repacker, points),
            _holding(_mapper(standard.known_bits), points),
            (mux, 1),
        )
        return mux
