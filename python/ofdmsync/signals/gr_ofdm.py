"""What GNU Radio's `digital.ofdm_tx` sends: two sync words, a header symbol with the length, and the packet."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..dsp import checks
from ..dsp.choices import UNKNOWN
from ..dsp.errors import InputError
from .constellations import BPSK, NAMES, PSK8, QPSK, all_points
from .standard import OPEN_ENDED, Grid, Kind, Outline, Standard, pilot_signs

_PILOTS = (-21, -7, 7, 21)
_OCCUPIED = tuple(k for k in range(-26, 27) if k and k not in _PILOTS)
# Length, packet number, CRC:
_HEADER_BITS = 32
_LENGTH_BITS = 12
_FLIPS = np.arange(32) >> np.arange(5)[:, None] & 1  # each choice among the five least sure bits
_SURE_BIT = 4.0  # SNR times distance from the threshold, summed over the bits that are flipped
_MOST_CELLS = 1 << 21  # in the grid, before its rows repeat
# Constellation, amplitude and bits. GNU Radio 3.10.5 sends QPSK at twice the amplitude of the others.
_PAYLOADS = ((BPSK, 1.0, 1), (QPSK, 2.0, 2), (QPSK, 1.0, 2), (PSK8, 1.0, 3))
_KINDS = [Kind("gr-ofdm"), Kind("unknown", "no valid header")]


def _crc(lengths: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the check byte of headers with these packet lengths and numbers."""
    register = np.full_like(lengths, 0xFF)
    for byte in (lengths & 0xFF, lengths >> 8, numbers & 0xFF, numbers >> 8):
        register = register ^ byte
        for _ in range(8):
            register = (register << 1 & 0xFF) ^ 0x07 * (register >> 7)
    return register


def _lengths(words: np.ndarray, sureness: np.ndarray) -> np.ndarray:
    """Return each header's packet length, or 0. It has no code, so bits on faded carriers are tried both ways."""
    weakest = np.argsort(sureness, axis=1)[:, : len(_FLIPS)]
    costs = np.take_along_axis(sureness, weakest, axis=1) @ _FLIPS
    tried = words[:, None] ^ (1 << weakest) @ _FLIPS
    lengths = tried % (1 << _LENGTH_BITS)
    numbers = (tried >> _LENGTH_BITS) % (1 << _LENGTH_BITS)
    costs[_crc(lengths, numbers) != tried >> 2 * _LENGTH_BITS] = np.inf
    return lengths[np.arange(len(words)), costs.argmin(axis=1)] * (costs.min(axis=1) < _SURE_BIT)


def _scrambler(count: int) -> np.ndarray:
    register = 0x6F
    bits = []
    for _ in range(count):
        bits.append(register & 1)
        register = register >> 1 | bin(register & 0x8A).count("1") % 2 << 7
    return np.array(bits)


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

    def arguments(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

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
        return [Grid(carriers, outline.known_symbols, pilots, data)]

    def read(self, outline: Outline, values: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        formats = super().read(outline, values, snrs)
        values = np.nan_to_num(values) / self._scale
        header = values[:, 0, self._columns(0)]
        payload = values[:, 1, self._columns(1)]
        soft = header.real if self.bps_header == 1 else np.ascontiguousarray(header).view(header.real.dtype)
        sureness = np.repeat(snrs[:, self._columns(0)], self.bps_header, axis=1) * np.abs(soft)
        # Few carriers hold only a part of it:
        lengths = np.zeros(len(values), int)
        is_cut = soft.shape[1] < _HEADER_BITS
        if not is_cut:
            bits = (soft[:, :_HEADER_BITS] > 0) ^ _scrambler(_HEADER_BITS) * self.scramble_bits
            lengths = _lengths(bits @ (1 << np.arange(_HEADER_BITS)), sureness[:, :_HEADER_BITS])
        valid = lengths > 0
        is_open = ~valid & (is_cut or outline.payload_symbols == UNKNOWN)
        lengths[is_open] = payload.shape[1]  # in bytes, so more than fills the first symbol

        points, amplitudes, width = np.array(_PAYLOADS)[_likeliest(payload, snrs[:, self._columns(1)], lengths)].T
        filled = np.ceil(8 * lengths / width)
        capacities = self._capacities(int(filled.max(initial=0)) // min(map(len, self.occupied_carriers)) + 1)
        last = np.searchsorted(capacities, filled)
        formats["kind"] = ~valid
        formats["symbols"] = valid * (last + 1)
        formats["partial"] = capacities[last] > filled
        formats["kind"][is_open] = 0
        formats["symbols"][is_open] = OPEN_ENDED
        formats["partial"][is_open] = 0
        formats["points"] = points
        formats["amplitude"] = amplitudes * self._scale
        formats["headers"] = 1
        formats["header_points"] = BPSK if self.bps_header == 1 else QPSK
        formats["header_amplitude"] = np.where(np.median(np.abs(header), axis=1) > 1.5, 2, 1) * self._scale
        return formats

    def write(self, outline: Outline, number: int) -> list[np.ndarray]:
        if not outline.payload_symbols:
            return []
        if outline.modulation not in NAMES[: QPSK + 1]:
            raise InputError(f"modulation must be bpsk or qpsk for ofdm_tx's frames, not {outline.modulation}")
        length = int(self._capacities(int(outline.payload_symbols))[-1]) * (1 + NAMES.index(outline.modulation)) // 8
        if length >> _LENGTH_BITS:
            raise InputError(f"payload_symbols gives {length} bytes, and ofdm_tx's header holds 4095: send fewer")
        number = number % (1 << _LENGTH_BITS)
        columns = self._columns(0)
        word = length | number << _LENGTH_BITS | int(_crc(np.array(length), np.array(number))) << 2 * _LENGTH_BITS
        bits = np.array([word >> i & 1 for i in range(len(columns) * self.bps_header)])
        signs = 2.0 * (bits ^ _scrambler(len(bits)) * self.scramble_bits) - 1
        values = signs if self.bps_header == 1 else signs.view(complex) / np.sqrt(2)
        return [values[np.argsort(columns)]]


def _likeliest(values: np.ndarray, snrs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return which of _PAYLOADS explains each row best. Carriers beyond a short packet's end are empty."""
    costs = []
    for points, amplitude, width in _PAYLOADS:
        distances = np.abs(values[..., None] - amplitude * all_points(points)).min(axis=-1)
        filled = np.arange(values.shape[1]) < 8 * lengths[:, None] / width
        costs.append(np.where(filled, snrs * distances**2 + width * np.log(2), snrs * np.abs(values) ** 2).sum(axis=1))
    return np.argmin(costs, axis=0)


def _rows(name: str, rows: Any) -> list[np.ndarray]:
    """Accept a list a symbol, as the block does, or one flat list for all symbols."""
    if isinstance(rows, str) or not hasattr(rows, "__len__"):
        raise InputError(f"{name} must hold a list a symbol, such as ((1, 2, 3),)")
    return [checks.vector(name, row) for row in (rows if len(rows) and np.ndim(rows[0]) else [rows])]


def _carrier_rows(name: str, rows: Any, size: int) -> tuple:
    numbers = [[checks.integer(name, k.real, -size, size - 1) for k in row] for row in _rows(name, rows)]
    return tuple(tuple((k + size // 2) % size - size // 2 for k in row) for row in numbers)


def _sync_word(name: str, given: Any, size: int, active: list[int], first: bool) -> tuple:
    """Return the given word, or the one that the block draws."""
    if given is not None:
        word = checks.vector(name, given)
        if len(word) != size:
            raise InputError(f"{name} must have fft_len = {size} values, not {len(word)}: both sync words are needed")
        return tuple(word.tolist())
    return sync_word(size, active, first)


def sync_word(size: int, active: list[int], first: bool) -> tuple:
    """Return the word that the block draws for these carriers, from the band's lower edge."""
    bins = sorted({k % size for k in active if k % size % 2 or not first})
    word = np.zeros(size, complex)
    word[bins] = (1 - 2 * np.random.RandomState(42).randint(2, size=len(bins))) * (np.sqrt(2) if first else 1)
    word[0] = 0
    return tuple(np.fft.fftshift(word).tolist())


def waveform_arguments(
    fft_len: int = 64,
    cp_len: int = 16,
    packet_length_tag_key: str = "",
    occupied_carriers: Any = None,
    pilot_carriers: Any = None,
    pilot_symbols: Any = None,
    bps_header: int = 1,
    bps_payload: int = 1,
    sync_word1: Any = None,
    sync_word2: Any = None,
    *unused: Any,
    **more: Any,
) -> dict[str, Any]:
    """Turn `ofdm_tx`'s arguments into `Waveform`'s. The last three are rolloff, debug_log and scramble_bits."""
    rest = dict(zip(("rolloff", "debug_log", "scramble_bits"), unused)) | more
    for key in rest:
        checks.choice("argument of ofdm_tx", key, ARGUMENTS)
    size = checks.integer("fft_len", fft_len, 16, 8192)
    occupied = _carrier_rows("occupied_carriers", _OCCUPIED if occupied_carriers is None else occupied_carriers, size)
    places = _carrier_rows("pilot_carriers", _PILOTS if pilot_carriers is None else pilot_carriers, size)
    values = np.outer(pilot_signs(), (1, 1, 1, -1)) if pilot_symbols is None else pilot_symbols
    bps_header = checks.integer("bps_header", bps_header, 1, 2)
    active = [*occupied[0], *places[0]]
    if not all(occupied):
        raise InputError("occupied_carriers must have no empty symbol")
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
        "modulation": "bpsk" if checks.integer("bps_payload", bps_payload, 1, 3) == 1 else "qpsk",
        "standard": standard,
    }


ARGUMENTS = (*(item.name for item in fields(OfdmTx)), "packet_length_tag_key", "bps_payload", "rolloff", "debug_log")
