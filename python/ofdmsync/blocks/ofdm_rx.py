# SPDX-License-Identifier: GPL-3.0-or-later
"""The `ofdm_rx` block."""

import time
from collections.abc import Sequence

import numpy as np
import pmt

from ..dsp import checks
from ..receiver.packets import PacketCounts, payload_lengths
from ..receiver.records import Frames, Record, frame_table, records
from ..receiver.settings import Settings
from ..receiver.tracking.payloads import Payloads
from ..signals.gr_packets import FIELD_BITS
from .support.base import log
from .support.meter import Meter
from .support.packet_link import packet_waveform, tag_key
from .support.pmt_codec import to_messages
from .support.tags import RX_TIME, symbol, whole_number

_SHOWN_POINTS = 1024
_SHOWN_EVERY = 0.1  # seconds
_ESTIMATES = "cfo", "sfo", "cfo_std", "sfo_std", "sfo_ppm"


class ofdm_rx(Meter):
    """Receives the packets of GNU Radio's `digital.ofdm_tx`, or of ours, in place of `digital.ofdm_rx`.

    The output has the bytes of each packet whose CRC holds, tagged with its length and number. The port `pdus` gets the
    same packets with their offsets, SNR and EVM. `readings` and `frames` are as for `offset_meter`, and a reading also
    has the `counts`. `symbols` gets the latest packet's points ten times a second, for a constellation sink.

    Args:
        fft_len … scramble_bits: as for `digital.ofdm_rx`. `bps_payload` may also be 4 or 6, for 16-QAM and 64-QAM.
            `debug_log` logs each frame, and writes no files.
        preamble: `stock`, or `paper` for two identical QPSK symbols, as the transmitter has it.
        correct_sfo: False corrects the CFO alone, for comparison.
        max_cfo: the CFO is resolved within this many subcarriers on each side. By default a quarter of `fft_len`.
        samp_rate: gives `cfo_hz`. An `rx_rate` tag overrides it.
    """

    _out_type = np.uint8

    def __init__(
        self,
        fft_len: int = 64,
        cp_len: int = 16,
        frame_length_tag_key: str = "frame_length",
        packet_length_tag_key: str = "packet_length",
        packet_num_tag_key: str = "packet_num",
        occupied_carriers: Sequence[Sequence[int]] | None = None,
        pilot_carriers: Sequence[Sequence[int]] | None = None,
        pilot_symbols: Sequence[Sequence[complex]] | None = None,
        bps_header: int = 1,
        bps_payload: int = 1,
        sync_word1: Sequence[complex] | None = None,
        sync_word2: Sequence[complex] | None = None,
        debug_log: bool = False,
        scramble_bits: bool = False,
        *,
        preamble: str = "stock",
        correct_sfo: bool = True,
        max_cfo: float | None = None,
        samp_rate: float | None = None,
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
        self._length_key = symbol(tag_key("packet_length_tag_key", packet_length_tag_key))
        self._number_key = symbol(str(packet_num_tag_key)) if packet_num_tag_key else None
        settings = Settings(
            waveform,
            checks.optional_positive("samp_rate", samp_rate),
            max_cfo=waveform.fft_len / 4 if max_cfo is None else max_cfo,
            track=True,
            packets=True,
            correct_sfo=bool(correct_sfo),
            is_prompt=True,
        )
        super().__init__(settings, interval=0.0, symbols=True)  # so that the counts are whole when a burst ends
        self._counts = PacketCounts(standard.header_bits - FIELD_BITS, 4 * waveform.symbol_len)
        self._is_logged = debug_log
        self._shown_at = -np.inf
        for port in ("pdus", "symbols"):
            self.message_port_register_out(symbol(port))

    def counts(self) -> dict[str, int]:
        """Return how many packets were `good`, `damaged` (heard, but a check failed) and `missing` (never heard)."""
        return {name: getattr(self._counts, name) for name in ("good", "damaged", "missing")}

    def set_correct_sfo(self, correct_sfo: bool) -> None:
        assert self._chain.tracker
        self._chain.tracker.corrects_sfo = bool(correct_sfo)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for no input while packets are still being tracked, or the last of a burst would wait for the next."""
        return [0] if self._chain.is_busy else super().forecast(noutput_items, ninputs)

    def _remark(self) -> Record:
        return {f"packets_{name}": count for name, count in self.counts().items()}

    def _send_on(self, frames: Frames, payloads: Payloads) -> None:
        self._counts.add(payloads.outcomes)
        is_good = payloads.outcomes["crc_ok"]
        self._tag_packets(frames, payloads.outcomes[is_good], is_good)
        self._emit(payloads.data)
        if self._is_heard("pdus") and is_good.any():
            self._publish_pdus(frames, payloads)
        if self._is_heard("symbols") and time.monotonic() > self._shown_at + _SHOWN_EVERY:
            self._publish_symbols(payloads)
        for record in records(frame_table(frames, self._settings)) if self._is_logged else ():
            log.warning("ofdm_rx: %s", record)

    def _tag_packets(self, frames: Frames, good: np.ndarray, is_good: np.ndarray) -> None:
        """The stock receiver's tags, with its whole, even number of subcarriers of CFO."""
        add_tag = self.gateway.add_item_tag
        offset_key = symbol("ofdm_sync_carr_offset")
        lengths = payload_lengths(good)
        places = self._emitted + lengths.cumsum() - lengths
        offsets = 2 * np.rint(frames.preambles["cfo"][is_good] / 2).astype(int)
        for place, length, number, offset in zip(
            *(column.tolist() for column in (places, lengths, good["number"], offsets))
        ):
            add_tag(0, place, self._length_key, whole_number(length))
            add_tag(0, place, offset_key, whole_number(offset))
            if self._number_key is not None:
                add_tag(0, place, self._number_key, whole_number(number))
        times = frames.stamps["time"][is_good]
        for place, seconds in zip(places[times >= 0].tolist(), times[times >= 0].tolist()):
            self._tag(place, RX_TIME, pmt.make_tuple(pmt.from_uint64(int(seconds)), pmt.from_double(seconds % 1)))

    def _publish_pdus(self, frames: Frames, payloads: Payloads) -> None:
        """A packet that only its second try saved has its preamble's estimates, and no EVM."""
        metadata = []
        for record, number in zip(records(frame_table(frames, self._settings)), payloads.outcomes["number"].tolist()):
            if record["crc_ok"]:
                own = {key: record.get(f"tracked_{key}", record[key]) for key in _ESTIMATES}
                own |= {key: record[key] for key in ("start", "snr_db", "evm_db", "time") if key in record}
                if "cfo_hz" in record and record["cfo"]:
                    own["cfo_hz"] = record["cfo_hz"] * own["cfo"] / record["cfo"]
                metadata.append(
                    {
                        pmt.symbol_to_string(
                            symbol("packet_num") if self._number_key is None else self._number_key
                        ): number,
                        "evm_db": np.nan,
                        **own,
                    }
                )
        for message, data in zip(to_messages(metadata), payloads.packets()):
            self.gateway.message_port_pub(
                symbol("pdus"), pmt.cons(message, pmt.init_u8vector(len(data), data.tolist()))
            )

    def _publish_symbols(self, payloads: Payloads) -> None:
        assert self._chain.tracker
        size = payloads.sizes[-1]
        points = (
            payloads.symbols[-size:][: payloads.outcomes["filled"][-1]] if size else self._chain.tracker.damaged_points
        )
        if len(points):
            self._shown_at = time.monotonic()
            shown = np.resize(points[:: 1 + len(points) // _SHOWN_POINTS], _SHOWN_POINTS).tolist()
            self.gateway.message_port_pub(
                symbol("symbols"), pmt.cons(pmt.make_dict(), pmt.init_c32vector(len(shown), shown))
            )
