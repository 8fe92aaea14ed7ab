"""What the tracker knows while it follows one frame. Arrays have a value a bin of `layout`, in single precision."""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import routine
from ..kernels.lanes import padded
from .filters import LINE, RATE_FILTER

TRACKED, NEEDS_SAMPLES, TOO_WEAK, UNTRACKED_KIND, LOST, WRONG_SIGNS, WRONG_POINTS, ENDS_EARLY = range(8)

START = np.dtype(
    [
        ("start", "i8"),
        ("cfo", "f8"),
        ("sfo", "f8"),
        ("cfo_std", "f8"),  # NaN: take the deviations from the preamble
        ("sfo_std", "f8"),
    ]
)

HEAD = np.dtype(
    [
        ("usable", "i8"),
        ("start", "i8"),
        ("window", "i8"),  # the first training symbol's FFT window; all others count from it
        ("origin", "f8"),  # samples from there to the time at which the channel was measured
        ("delay", "f8"),  # of the channel's middle in the windows; it is taken out, which makes the basis real
        ("dc", "c16"),
        ("scale", "f8"),  # brings the samples to a level that suits single precision
        ("removed", "f8"),  # the CFO that the phases count from
        ("sfo", "f8"),
        ("noise", "f8"),  # on one carrier
        ("phase_rate_var", "f8"),
        ("slope_rate_var", "f8"),
    ]
)
"""What the preamble gave."""

TALLY = np.dtype([(name, "f8") for name in ("kept", "bad", "run", "flipped", "foreign", "faint", "surveyed")])
"""Counts of symbols: in lock, out of it, out of it in a row, by the cause, and those that `Channel.errors` holds."""

TRACK = np.dtype(
    [
        ("head", HEAD),
        ("phase", RATE_FILTER),  # common to all carriers; its rate gives ε
        ("slope", RATE_FILTER),  # of the phase over the carriers; its rate gives η
        ("line", LINE),  # through the phases, for the CFO that is reported
        ("tally", TALLY),
        ("first_rate", "f8"),  # of the phase
        ("time", "f8"),  # samples since the head's origin
        ("gain", "f8"),  # of the receiver, against that during the preamble
        ("noise", "f8"),
        ("recent_error", "f8"),
        ("centre", "f8"),  # of the used carriers' power
        ("total", "f8"),  # their power
        ("spread", "f8"),  # their power times the squared distance from the centre
        ("trust", "f8"),  # the share of a phase error that decisions let through
        ("usual_errors", "f8"),  # sums over the symbols in lock, without and with those that were far noisier
        ("all_errors", "f8"),
        ("confusion", "f8"),  # of the decisions
        ("surprise", "f8"),  # of the slope's filter
        ("agreement", "f8"),  # of the pilots
        ("evm", "f8"),
        ("evm_count", "f8"),
        ("early_weight", "f8"),  # what forgetting has left of the first half's sums
    ]
)

OUTCOME = np.dtype(
    [
        ("status", "i8"),
        ("symbols", "i8"),  # or with NEEDS_SAMPLES, how many samples
        *((name, "f8") for name in ("cfo", "sfo", "cfo_std", "sfo_std", "snr_db", "evm_db")),
    ]
)


class Channel(NamedTuple):
    gains: np.ndarray  # H(k), with its own phase and delay held fixed
    inverse: np.ndarray
    sums: np.ndarray  # of received·sent*, and of |sent|²
    weights: np.ndarray
    early_sums: np.ndarray  # the same half-way through the frame
    early_weights: np.ndarray
    quiet: np.ndarray  # the usual noise over this carrier's, at most 1
    used: np.ndarray  # `quiet` on the carriers that updates rest on, else 0
    alive: np.ndarray  # 0 where the channel has a null
    offsets: np.ndarray  # from the centre, in carriers
    errors: np.ndarray  # summed power


class Symbol(NamedTuple):
    seen: np.ndarray
    sent: np.ndarray
    expected: np.ndarray
    aligned: np.ndarray  # `seen`, turned onto `expected`
    spare: np.ndarray  # three rows
    windows: np.ndarray  # two rows for the FFT, which hold all its bins


@routine
def make_arrays(size: int, span: int) -> tuple[Channel, Symbol]:
    """Return arrays for the first `span` of `size` bins."""
    z, r = np.zeros((11, padded(span)), np.complex64), np.zeros((7, padded(span)), np.float32)
    symbol = Symbol(z[4], z[5], z[6], z[7], z[8:], np.zeros((2, padded(size)), np.complex64))
    return Channel(z[0], z[1], z[2], r[0], z[3], r[1], r[2], r[3], r[4], r[5], r[6]), symbol
