# SPDX-License-Identifier: GPL-3.0-or-later
"""What GNU Radio's `digital.ofdm_tx` sends: two sync words, a header symbol with the length, and the packet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..dsp import checks
from ..dsp.choices import UNKNOWN
from ..dsp.errors import InputError
from . import gr_packets
from .constellations import BPSK, NAMES, PSK8, QAM16, QAM64, QPSK, all_points
from .gr_packets import FIELD_BITS, HEADER_BITS, POINTS_OF
from .standard import OPEN_ENDED, Arguments, Grid, Kind, Outline, Standard, pilot_signs

PREAMBLES = "stock", "paper"
_PILOTS = (-21, -7, 7, 21)
_OCCUPIED = tuple(k for k in range(-26, 27) if k and k not in _PILOTS)
_MOST_CELLS = 1 << 21  # in the grid, before its rows repeat
# Constellation, amplitude and bits. GNU Radio 3.10.5 sends QPSK at twice the amplitude of the others.
_PAYLOADS = ((BPSK, 1.0, 1), (QPSK, 2.0, 2), (QPSK, 1.0, 2), (PSK8, 1.0, 3))
_QAM_PAYLOADS = ((QAM16, 1.0, 4), (QAM64, 1.0, 6))  # which only our own `ofdm_tx` sends, and only a user can announce
_BETWEEN_AMPLITUDES = 1.5
_KINDS = [Kind("gr-ofdm"), Kind("unknown", "no valid header")]


@dataclass(frozen=True)
class OfdmTx(Standard):
    """The block's own arguments, checked. Carriers count from DC, and the sync words from the band's lower edge."""

    header_symbols = 2  # the packet's first symbol shows its modulation
    fft_len: int
    cp_len: int
    occupied_carriers: tuple
    pilot_carriers: tuple
    pilot_symbols: tuple
    bps_header: int
    sync_word1: tuple
    sync_word2: tuple
    scramble_bits: bool
    known_bits: int = 0  # a payload point, if they are known. Otherwise each packet shows its own modulation
    sends_word2: bool = True

    @property
    def has_one_word(self) -> bool:
        return not self.sends_word2

    def arguments(self) -> Arguments:
        return {name: getattr(self, name) for name in _STORED}

    @cached_property
    def _scale(self) -> float:
        """What brings the second sync word to unit power."""
        return float(np.mean([abs(value) ** 2 for value in self.sync_word2 if value]) ** -0.5)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The carriers, and a row a symbol of pilots and of data."""
        carriers = np.flatnonzero(self.sync_word2) - self.fft_len // 2
        rows = math.lcm(len(self.occupied_carriers), len(self.pilot_carriers), len(self.pilot_symbols))
        if rows * self.fft_len > _MOST_CELLS:
            raise InputError(f"carriers and pilots repeat only after {rows} symbols: use shorter lists")
        pilots = np.zeros((rows, len(carriers)), complex)
        data = np.zeros((rows, len(carriers)), bool)
        for row in range(rows):
            occupied, places, values = (
                rows[row % len(rows)] for rows in (self.occupied_carriers, self.pilot_carriers, self.pilot_symbols)
            )
            if len(values) != len(places):
                raise InputError("pilot_symbols must have a value for each of pilot_carriers")
            if not np.isin([*occupied, *places], carriers).all():
                raise InputError("sync_word2 must have a value on each of occupied_carriers and pilot_carriers")
            pilots[row, np.searchsorted(carriers, places)] = np.multiply(values, self._scale)
            data[row, np.searchsorted(carriers, occupied)] = True
        return carriers, pilots, data & (pilots == 0)

    def _columns(self, row: int) -> np.ndarray:
        """Return where a symbol's data go among all data carriers, in the order in which they are filled."""
        carriers, _, data = self._cells
        return np.searchsorted(carriers[data.any(axis=0)], self.occupied_carriers[row % len(self.occupied_carriers)])

    def _capacities(self, symbols: int) -> np.ndarray:
        """Return how many points fit in 1, 2, … payload symbols."""
        return np.cumsum(np.resize(np.roll([len(row) for row in self.occupied_carriers], -1), symbols))

    def kinds(self, outline: Outline) -> list[Kind]:
        return _KINDS

    def grids(self, outline: Outline) -> list[Grid]:
        carriers, pilots, data = self._cells
        training = outline.known_symbols
        if self.has_one_word:  # it is interpolated to all carriers, and then counts as a flat symbol of its own power
            training = np.outer([0, 1], np.full(len(carriers), np.sqrt(np.mean(np.abs(training[0]) ** 2))))
        return [Grid(carriers, training, pilots, data)]

    @cached_property
    def cell_order(self) -> np.ndarray:
        """The cells that the longest packet fills, in turn. They count all data carriers, symbol after symbol."""
        width = int(self._cells[2].any(axis=0).sum())
        rows = [self._columns(row) for row in range(len(self.occupied_carriers))]
        symbols = (8 << FIELD_BITS) // min(map(len, rows)) + 2
        return np.concatenate([rows[(symbol + 1) % len(rows)] + symbol * width for symbol in range(symbols)]).astype(
            np.uint32
        )

    @property
    def header_bits(self) -> int:
        """How many of a header's bits fit into its symbol."""
        return min(HEADER_BITS, len(self.occupied_carriers[0]) * self.bps_header)

    def _header_words(self, values: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        if self.bps_header == 3:  # in the order of `gr_packets.label_of`
            axes = [-values.real, -values.imag, (np.abs(values.imag) - np.abs(values.real)) / np.sqrt(2)]
        else:
            axes = [values.real, values.imag][: self.bps_header]
        soft = np.stack(axes, axis=-1).reshape(len(values), -1)[:, : self.header_bits]
        sureness = np.repeat(snrs, self.bps_header, axis=1)[:, : self.header_bits] * np.abs(soft)
        return gr_packets.checked_headers((soft > 0) ^ self._header_mask(self.header_bits), sureness)

    def _header_mask(self, count: int) -> np.ndarray:
        return gr_packets.scrambler(count, gr_packets.HEADER_SEED if self.scramble_bits else 0)

    def _payload_kinds(self, outline: Outline, values: np.ndarray, snrs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return the constellation, its amplitude and its bits a point, as rows with a value a frame."""
        kinds = [kind for kind in _QAM_PAYLOADS if NAMES[kind[0]] == outline.modulation]
        kinds = kinds or [kind for kind in _PAYLOADS if self.known_bits in (0, kind[2])]
        if len(kinds) == 1:
            return np.tile(kinds, (len(values), 1)).T
        if not self.known_bits:
            return np.array(kinds)[_likeliest(kinds, values, snrs, lengths)].T
        weights = snrs * (np.arange(values.shape[1]) < 8 * lengths[:, None] / self.known_bits)
        is_weak = np.sum(weights * np.abs(values), axis=1) < _BETWEEN_AMPLITUDES * weights.sum(axis=1)
        return np.array(kinds)[is_weak.astype(int)].T

    def read(self, outline: Outline, values: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        formats = super().read(outline, values, snrs)
        formats["first"] -= outline.lag * self.has_one_word
        values = np.nan_to_num(values) / self._scale
        header = values[:, 0, self._columns(0)]
        payload = values[:, 1, self._columns(1)]
        words = np.zeros(len(values), int)
        is_checked = self.header_bits == HEADER_BITS
        if is_checked or self.known_bits:
            words = self._header_words(header, snrs[:, self._columns(0)])
        formats["length"], formats["number"] = lengths, _ = gr_packets.header_fields(words)
        is_valid = lengths > 0
        is_open = ~is_valid & (not (is_checked or self.known_bits) or outline.payload_symbols == UNKNOWN)
        lengths[is_open] = payload.shape[1]  # in bytes, so more than fills the first symbol
        points, amplitudes, bits = self._payload_kinds(outline, payload, snrs[:, self._columns(1)], lengths)
        filled = np.ceil(8 * lengths / bits)
        capacities = self._capacities(int(filled.max(initial=0)) // min(map(len, self.occupied_carriers)) + 1)
        last = np.searchsorted(capacities, filled)
        formats["kind"] = ~is_valid & ~is_open
        formats["symbols"] = np.where(is_open, OPEN_ENDED, is_valid * (last + 1))
        formats["partial"] = (capacities[last] > filled) & ~is_open
        formats["filled"] = filled * is_valid
        formats["points"] = points
        formats["amplitude"] = amplitudes * self._scale
        formats["headers"] = 1
        formats["header_points"] = POINTS_OF[self.bps_header]
        is_strong = self.bps_header == 2 and np.median(np.abs(header), axis=1) > _BETWEEN_AMPLITUDES
        formats["header_amplitude"] = np.where(is_strong, 2, 1) * self._scale
        return formats

    def write(self, outline: Outline, number: int) -> list[np.ndarray]:
        if not outline.payload_symbols:
            return []
        bits = next(bits for bits, points in POINTS_OF.items() if NAMES[points] == outline.modulation)
        length = int(self._capacities(int(outline.payload_symbols))[-1]) * bits // 8
        if length >> FIELD_BITS:
            raise InputError(f"payload_symbols gives {length} bytes, and ofdm_tx's header holds 4095: send fewer")
        columns = self._columns(0)
        word = int(gr_packets.header_words(np.array(length), np.array(number % (1 << FIELD_BITS))))
        sent = np.array([word >> i & 1 for i in range(len(columns) * self.bps_header)])
        labels = (sent ^ self._header_mask(len(sent))).reshape(len(columns), -1) @ (1 << np.arange(self.bps_header))
        return [gr_packets.labelled_points(self.bps_header)[labels][np.argsort(columns)]]


def _likeliest(
    payloads: Sequence[tuple[int, float, int]], values: np.ndarray, snrs: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Return which of the `payloads` explains each row best. Carriers beyond a short packet's end are empty."""
    costs = []
    for points, amplitude, width in payloads:
        distances = np.abs(values[..., None] - amplitude * all_points(points)).min(axis=-1)
        filled = np.arange(values.shape[1]) < 8 * lengths[:, None] / width
        costs.append(np.where(filled, snrs * distances**2 + width * np.log(2), snrs * np.abs(values) ** 2).sum(axis=1))
    return np.argmin(costs, axis=0)


Values = Sequence[complex] | np.ndarray
Rows = Sequence[Values] | Values  # a row a symbol, as `ofdm_tx` takes its carriers and pilots, or one for all


def _rows(name: str, rows: Rows) -> list[np.ndarray]:
    """Accept a list a symbol, as the block does, or one flat list for all symbols."""
    if isinstance(rows, str) or not hasattr(rows, "__len__"):
        raise InputError(f"{name} must hold a list a symbol, such as ((1, 2, 3),)")
    return [checks.vector(name, row) for row in (rows if len(rows) and np.ndim(rows[0]) else [rows])]


def _carrier_rows(name: str, rows: Rows, size: int) -> tuple:
    numbers = [[checks.integer(name, k.real, -size, size - 1) for k in row] for row in _rows(name, rows)]
    return tuple(tuple((k + size // 2) % size - size // 2 for k in row) for row in numbers)


def _sync_word(name: str, given: object, size: int, active: list[int], first: bool) -> tuple:
    """Return the given word, or the one that the block draws."""
    if given is not None:
        word = checks.vector(name, given)
        if len(word) != size:
            hint = "" if first or len(word) else ": both sync words are needed, except by ofdm_rx and ofdm_tx"
            raise InputError(f"{name} must have fft_len = {size} values, not {len(word)}{hint}")
        return tuple(word.tolist())
    return sync_word(size, active, first)


def sync_word(size: int, active: list[int], first: bool) -> tuple:
    """Return the word that the block draws for these carriers, from the band's lower edge."""
    bins = sorted({k % size for k in active if k % size % 2 or not first})
    word = np.zeros(size, complex)
    word[bins] = (1 - 2 * np.random.RandomState(42).randint(2, size=len(bins))) * (np.sqrt(2) if first else 1)
    word[0] = 0
    return tuple(np.fft.fftshift(word).tolist())


def _paper_word(size: int, active: list[int]) -> np.ndarray:
    """Return a training symbol of QPSK. Of a few fixed pseudo-random ones, it has the lowest peak."""
    places = np.unique(active) + size // 2
    quadrants = np.random.PCG64(0).random_raw((64, len(places))) % np.uint64(4)
    words = np.zeros((len(quadrants), size), complex)
    words[:, places] = np.exp(0.5j * np.pi * (quadrants + 0.5))
    return words[np.abs(np.fft.ifft(words)).max(axis=1).argmin()]


def waveform_arguments(
    fft_len: int = 64,
    cp_len: int = 16,
    packet_length_tag_key: str = "",
    occupied_carriers: Rows | None = None,
    pilot_carriers: Rows | None = None,
    pilot_symbols: Rows | None = None,
    bps_header: int = 1,
    bps_payload: int = 1,
    sync_word1: Values | None = None,
    sync_word2: Values | None = None,
    *trailing: object,
    **more: object,
) -> Arguments:
    """Turn `ofdm_tx`'s arguments, in its order, into `Waveform`'s. `trailing` are rolloff, debug_log, scramble_bits."""
    rest = dict(zip(("rolloff", "debug_log", "scramble_bits"), trailing)) | more
    for key in rest:
        checks.choice("argument of ofdm_tx", key, ARGUMENTS)
    size = checks.integer("fft_len", fft_len, 16, 8192)
    occupied = _carrier_rows("occupied_carriers", _OCCUPIED if occupied_carriers is None else occupied_carriers, size)
    places = _carrier_rows("pilot_carriers", _PILOTS if pilot_carriers is None else pilot_carriers, size)
    values = np.outer(pilot_signs(), (1, 1, 1, -1)) if pilot_symbols is None else pilot_symbols
    bps_header = checks.integer("bps_header", bps_header, 1, 3)
    active = [*occupied[0], *places[0]]
    if bps_payload not in tuple(POINTS_OF):
        raise InputError(f"bps_payload must be 1, 2, 3, 4 or 6, not {bps_payload!r}")
    if not all(occupied):
        raise InputError("occupied_carriers must have no empty symbol")
    if checks.choice("preamble", rest.get("preamble", "stock"), PREAMBLES) == "paper":
        if sync_word1 is not None or sync_word2 is not None:
            raise InputError("the preamble 'paper' sets both sync words: leave sync_word1 and sync_word2 out")
        sync_word1 = sync_word2 = _paper_word(size, [carrier for row in (*occupied, *places) for carrier in row])
    first = _sync_word("sync_word1", sync_word1, size, active, True)
    second = _sync_word("sync_word2", sync_word2, size, active, False)
    pilots = tuple(tuple(row.tolist()) for row in _rows("pilot_symbols", values))
    scrambled = bool(rest.get("scramble_bits"))
    standard = OfdmTx(size, cp_len, occupied, places, pilots, bps_header, first, second, scrambled)
    carriers = standard._cells[0]
    words = np.array([first, second])[:, carriers + size // 2]
    return {
        "fft_len": size,
        "cp_len": cp_len,
        "carriers": carriers,
        "training": words[1],
        "first_training": None if np.array_equal(*words) else words[0],
        "pilot_carriers": places[0],
        "pilot_polarity": [1],
        "payload_symbols": 16,
        "modulation": "qpsk" if bps_payload == 3 else NAMES[POINTS_OF[bps_payload]],
        "standard": standard,
    }


_STORED = [item.name for item in fields(OfdmTx) if item.name not in ("known_bits", "sends_word2")]
ARGUMENTS = (*_STORED, "packet_length_tag_key", "bps_payload", "rolloff", "debug_log", "preamble")
