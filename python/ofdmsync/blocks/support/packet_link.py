# SPDX-License-Identifier: GPL-3.0-or-later
"""What `ofdm_tx` and `ofdm_rx` share: the check of the stock blocks' arguments."""

from dataclasses import replace

from ...dsp.errors import InputError
from ...signals.gr_ofdm import OfdmTx
from ...signals.gr_packets import FIELD_BITS
from ...signals.waveform import Waveform


def packet_waveform(bps_payload: int, **arguments: object) -> tuple[Waveform, OfdmTx]:
    """Return the waveform that these arguments of `ofdm_tx` give, and its packet format. Refuse what cannot work."""
    waveform = Waveform.from_ofdm_tx(name="gr-ofdm", bps_payload=bps_payload, **arguments)
    assert isinstance(waveform.standard, OfdmTx)
    standard = replace(waveform.standard, known_bits=int(bps_payload))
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
