"""What the tracker knows while it follows one frame. Arrays have a value a bin of `layout`, in single precision."""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import routine
from ..kernels.lanes import padded
from ..kernels.structs import Struct
from .filters import Line, RateFilter

TRACKED, NEEDS_SAMPLES, TOO_WEAK, UNTRACKED_KIND, LOST, WRONG_SIGNS, WRONG_POINTS, ENDS_EARLY = range(8)


class Start(Struct):
    """A frame's place and first estimates."""

    frame: int
    start: int
    cfo: float
    sfo: float
    cfo_std: float  # NaN: take the deviations from the preamble
    sfo_std: float


class Head(Struct):
    """What the preamble gave."""

    usable: int
    start: int
    window: int  # the first training symbol's FFT window; all others count from it
    origin: float  # samples from there to the time at which the channel was measured
    delay: float  # of the channel's middle in the windows; it is taken out, which makes the basis real
    dc: complex
    scale: float  # brings the samples to a level that suits single precision
    removed: float  # the CFO that the phases count from
    sfo: float
    noise: float  # on one carrier
    phase_rate_var: float
    slope_rate_var: float


class Tally(Struct):
    """Counts of symbols: in lock, out of it, out in a row, by the cause, and those that `Channel.errors` holds."""

    kept: float
    bad: float
    run: float
    flipped: float
    foreign: float
    faint: float
    surveyed: float


class Track(Struct):
    head: Head
    phase: RateFilter  # common to all carriers; its rate gives ε
    slope: RateFilter  # of the phase over the carriers; its rate gives η
    line: Line  # through the phases, for the CFO that is reported
    tally: Tally
    first_rate: float  # of the phase
    time: float  # samples since the head's origin
    gain: float  # of the receiver, against that during the preamble
    noise: float
    recent_error: float
    centre: float  # of the used carriers' power
    total: float  # their power
    spread: float  # their power times the squared distance from the centre
    trust: float  # the share of a phase error that decisions let through
    usual_errors: float  # sums over the symbols in lock, without and with those that were far noisier
    all_errors: float
    confusion: float  # of the decisions
    surprise: float  # of the slope's filter
    agreement: float  # of the pilots
    evm: float
    evm_count: float
    early_weight: float  # what forgetting has left of the first half's sums


TRACK = Track.dtype  # for kernels, which cannot look into a class


class Outcome(Struct):
    frame: int
    start: int
    kind: int  # these two as in its Format
    points: int
    width: int  # data carriers in a symbol
    address: int  # of its sender, or 0
    status: int
    symbols: int  # or with NEEDS_SAMPLES, how many samples
    cfo: float
    sfo: float
    cfo_std: float
    sfo_std: float
    snr_db: float
    evm_db: float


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
