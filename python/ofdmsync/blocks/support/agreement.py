"""Let blocks notice that they were given different waveforms.

A block signs its frames' tags and its messages with a number that stands for its waveform in this process.
"""

import logging
import threading
from collections.abc import Callable
from typing import Any

import pmt

from ...dsp.signals.waveform import Waveform

log = logging.getLogger("ofdmsync")

MESSAGE_KEY = "signature"
_signers: list[tuple[str, Waveform]] = []
_lock = threading.Lock()


def sign(block: object, waveform: Waveform) -> int:
    entry = type(block).__name__, waveform
    with _lock:
        for number, known in enumerate(_signers):
            if known == entry and known[1].name == waveform.name:
                return number
        _signers.append(entry)
        return len(_signers) - 1


def preamble_of(waveform: Waveform) -> tuple:
    return *spacing_of(waveform), waveform.cp_len, waveform.carriers.tolist(), waveform.known_symbols.round(6).tolist()


def spacing_of(waveform: Waveform) -> tuple:
    return waveform.fft_len, waveform.lag


def size_of(waveform: Waveform) -> tuple:
    return (waveform.fft_len,)


class Agreement:
    """Warns once of each block whose waveform differs from this one's in `what` matters to it."""

    def __init__(self, block: object, waveform: Waveform, what: Callable[[Waveform], tuple]) -> None:
        self._name, self._waveform, self._what = type(block).__name__, waveform, what
        self._seen: set[int] = set()

    def check(self, signature: Any) -> None:
        """Take a message's signature, or a tag's source."""
        if isinstance(signature, pmt.pmt_base):
            signature = pmt.to_long(signature) if pmt.is_integer(signature) else None
        if type(signature) is not int or signature in self._seen or not 0 <= signature < len(_signers):
            return
        self._seen.add(signature)
        other, theirs = _signers[signature]
        if self._what(theirs) != self._what(self._waveform):
            text = "%s has the waveform %s, but %s before it has %s: give both the same"
            log.warning(text, self._name, self._waveform.name, other, theirs.name)
