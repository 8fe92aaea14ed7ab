# SPDX-License-Identifier: GPL-3.0-or-later
"""What `ofdm_tx` and `ofdm_rx` share: the check of the stock blocks' arguments."""

from collections.abc import Sized
from dataclasses import replace

import numpy as np

from ...dsp import checks
from ...dsp.errors import InputError
from ...signals.gr_ofdm import OfdmTx
from ...signals.gr_packets import FIELD_BITS
from ...signals.waveform import Waveform

_FURTHEST_FROM_WORD = 3  # carriers, over which the channel can be interpolated


def _carriers_in_use(waveform: Waveform) -> np.ndarray:
    """Return a 1 for each carrier of the single sync word or of the payload, counted from the band's lower edge."""
    in_word = waveform.known_symbols[0] != 0
    if waveform.fft_len % 2 or len(set(waveform.carriers[in_word] % 2)) > 1:
        raise InputError("with no sync_word2, fft_len must be even and sync_word1 use only every other carrier")
    if 2 * waveform.cp_len > waveform.fft_len:
        raise InputError("with no sync_word2, cp_len must be at most half of fft_len, or a frame has no clear start")
    grid = waveform.framing.grids(waveform.outline)[0]
    in_payload = grid.data.any(axis=0) | grid.pilots.any(axis=0)
    distances = np.abs(np.flatnonzero(in_payload)[:, None] - np.flatnonzero(in_word)).min(axis=1)
    if distances.max() > _FURTHEST_FROM_WORD:
        raise InputError("with no sync_word2, sync_word1 must span all of occupied_carriers and pilot_carriers")
    return (in_word | in_payload).astype(float)


def packet_waveform(bps_payload: int, **arguments: object) -> tuple[Waveform, OfdmTx]:
    """Return the waveform that these arguments of `ofdm_tx` give, and its packet format. Refuse what cannot work."""
    second = arguments["sync_word2"]
    has_one_word = isinstance(second, Sized) and not len(second) and arguments["preamble"] == "stock"
    if has_one_word:  # ones stand in for the second word, on each carrier in use
        arguments["sync_word2"] = np.ones(checks.integer("fft_len", arguments["fft_len"], 32, 8192))
        arguments["sync_word2"] = _carriers_in_use(Waveform.from_ofdm_tx(name="gr-ofdm", **arguments))
    waveform = Waveform.from_ofdm_tx(name="gr-ofdm", bps_payload=bps_payload, **arguments)
    assert isinstance(waveform.standard, OfdmTx)
    standard = replace(waveform.standard, known_bits=int(bps_payload), sends_word2=not has_one_word)
    if standard.header_bits < FIELD_BITS:
        raise InputError(
            f"the header's symbol holds {standard.header_bits} bits, and a packet's length alone takes {FIELD_BITS}: "
            "give more occupied_carriers, or a larger bps_header"
        )
    rows = standard.occupied_carriers
    for symbol, data in enumerate(standard.grids(waveform.outline)[0].data):
        if data.sum() < len(rows[symbol % len(rows)]):
            raise InputError(f"in symbol {symbol}, occupied_carriers lists a carrier twice, or one of pilot_carriers")
    return replace(waveform, standard=standard), standard


def tag_key(name: str, value: object) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"{name} must be a tag's name, such as 'packet_length', not {value!r}")
    return value
