# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver's last stage: from equalised points to packets whose CRC holds.

The tracker's own points serve nearly always. Where the CRC fails, the channel is estimated again from the decisions on
the whole packet, and smoothed over the few delays that hold its paths. That recovers most of what a receiver loses for
not knowing the channel.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.ndimage

from ..dsp.kernels.jit import kernel
from ..signals import gr_packets
from ..signals.constellations import all_points, constellation
from ..signals.gr_ofdm import OfdmTx
from ..signals.gr_packets import CRC_BYTES, FIELD_BITS
from ..signals.waveform import Waveform

_ROUNDS = 3  # of estimating the channel and deciding again
_MOST_DELAYS = 160  # beyond which the smoothing costs too much, and each carrier is estimated by itself
_PROFILE_STEPS = 4  # in which the paths' powers are learnt
_FADED = 0.1  # of the mean power
_MOTION_SYMBOLS = 6.0  # the deviation of the Gaussian window over which a moving channel is averaged


def _nearest(values: np.ndarray, points: int) -> np.ndarray:
    table = all_points(points)
    return table[np.abs(values[..., None] - table).argmin(axis=-1)]


@kernel
def invert(matrix: np.ndarray) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination.

    LAPACK would start threads even for so small a matrix. On a busy computer that takes a hundred times as long.
    """
    for pivot in range(len(matrix)):
        own = matrix[pivot]
        scale = 1 / own[pivot]  # not its real part alone: the rounding error left out would grow
        own[pivot] = 1
        for i in range(len(own)):
            own[i] *= scale
        for row in range(len(matrix)):
            if row != pivot:
                other = matrix[row]
                factor = other[pivot]
                other[pivot] = 0
                for i in range(len(own)):
                    other[i] -= factor * own[i]


class PacketReader:
    """Reads the packets of GNU Radio's `ofdm_tx` from a waveform's equalised data carriers."""

    def __init__(self, waveform: Waveform) -> None:
        standard = waveform.standard
        assert isinstance(standard, OfdmTx)
        self._waveform = waveform
        self._grid = standard.grids(waveform.outline)[0]
        self._columns = np.flatnonzero(self._grid.data.any(axis=0))
        self._order = standard.cell_order
        self._mask = gr_packets.payload_mask(standard.scramble_bits)
        # The tracker centres the channel on delay 0. Half-sample steps serve paths that lie between two samples.
        delays = np.arange(-waveform.cp_len - 2, waveform.cp_len + 3) / 2
        delays = delays if len(delays) <= _MOST_DELAYS else delays[:0]
        self._responses = np.exp(-2j * np.pi * np.outer(waveform.carriers, delays) / waveform.fft_len)

    def prepare(self) -> None:
        """Compile or load the kernels."""
        invert(np.eye(2, dtype=complex))
        self.unpack(np.zeros(0, np.complex64), np.zeros((0, 4)), np.zeros(0, np.uint8))

    def unpack(self, cells: np.ndarray, packets: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Return which packets are good. The arguments are those of `gr_packets.unpack`."""
        is_good = np.zeros(len(packets), bool)
        gr_packets.unpack(cells, np.ascontiguousarray(packets, np.int64), self._order, self._mask, out, is_good)
        return is_good

    def is_beyond_doubt(self, cells: np.ndarray, form: np.void) -> bool:
        """Tell whether each point lies so near its decision that no better channel would change that."""
        values = cells[self._order[: form["filled"]]]
        return bool(
            np.abs(values - _nearest(values, form["points"])).max() < constellation(form["points"]).half_distance / 2
        )

    def _smoothed(
        self, sums: np.ndarray, weights: np.ndarray, noise: float, may_move: bool, skips_fades: bool
    ) -> np.ndarray:
        """Return the channel, by a Wiener filter across the carriers. It has one row, or if it `may_move` one a symbol.

        `sums` and `weights` hold received·sent* and |sent|², with a row for the preamble and for each symbol. The
        paths' powers are learnt from them, as in sparse Bayesian learning. `einsum` keeps clear of BLAS's threads.
        """
        total_sums = sums.sum(axis=0)
        total_weights = weights.sum(axis=0)
        estimates = (total_sums / total_weights)[None]
        share = 1.0  # of all symbols, that an estimate rests on
        if may_move:
            sums, weights = (
                scipy.ndimage.gaussian_filter1d(part, _MOTION_SYMBOLS, axis=0, mode="constant")
                for part in (sums, weights)
            )
            estimates = sums[1:] / np.maximum(weights[1:], 1e-9)
            share = min(1.0, _MOTION_SYMBOLS * np.sqrt(4 * np.pi) / len(sums))
        responses = self._responses
        if not responses.size:
            return estimates
        if skips_fades:  # where a fade has passed, the tracker's decisions may have slipped by a quarter turn
            gains = np.abs(estimates) ** 2
            total_weights = np.where(gains.min(axis=0) < _FADED * gains.mean(), 1e-4, 1) * total_weights
        matching = responses.conj().T * (share * total_weights / noise)
        # The delays are evenly spaced, so the Gram matrix is Toeplitz.
        gram = scipy.linalg.toeplitz(np.einsum("dk,k->d", matching, responses[:, 0]))
        matched = np.einsum("dk,sk->sd", matching, estimates)
        level = np.mean(np.abs(estimates) ** 2)
        powers = np.full(len(gram), level / len(gram))
        for _ in range(_PROFILE_STEPS):
            covariance = gram + np.diag(1 / powers)
            invert(covariance)
            taps = np.einsum("de,se->sd", covariance, matched)
            evidence = np.maximum(1 - np.diag(covariance).real / powers, 1e-6)
            powers = np.clip(np.mean(np.abs(taps) ** 2, axis=0) / evidence, 1e-7 * level, level)
        return np.einsum("kd,sd->sk", responses, taps)

    @np.errstate(all="ignore")
    def refined(
        self, cells: np.ndarray, received: np.ndarray, training: np.ndarray, noise: float, form: np.void, may_move: bool
    ) -> Iterator[np.ndarray]:
        """Yield a packet's cells, first as the tracker left them, and then equalised by ever better channels.

        `received` has a row for the header and each payload symbol, and `training` is Σ received·sent* over the
        preamble. Both have a value a carrier.
        """
        yield cells
        numbers = np.arange(len(received))
        pilots = (
            self._grid.pilots[numbers % len(self._grid.pilots)]
            * self._waveform.pilot_polarity.take(numbers, mode="wrap")[:, None]
        )
        rows, columns = np.divmod(self._order[: form["filled"]], len(self._columns))
        places = rows + form["headers"], self._columns[columns]
        trained = np.sum(np.abs(self._grid.training) ** 2, axis=0)
        sent = pilots
        for turn in range(_ROUNDS):
            decided = pilots.copy()
            decided[places] = form["amplitude"] * _nearest(cells[self._order[: form["filled"]]], form["points"])
            if np.array_equal(decided, sent):
                return
            sent = decided
            sums = np.vstack([training, received * sent.conj()])
            weights = np.vstack([trained, np.abs(sent) ** 2])
            channel = self._smoothed(sums, weights, noise, may_move, skips_fades=may_move and turn == 0)
            turns = np.sum(received * (channel * sent).conj(), axis=1, keepdims=True)  # what phase noise has left
            received = received * np.exp(-1j * np.angle(turns))
            equalised = (received / channel / form["amplitude"])[form["headers"] :, self._columns]
            cells = np.nan_to_num(equalised).astype(np.complex64).ravel()
            yield cells


def payload_lengths(outcomes: np.ndarray) -> np.ndarray:
    """Return how many bytes each frame's header announces, without the CRC."""
    return np.maximum(outcomes["length"] - CRC_BYTES, 0)


@dataclass
class PacketCounts:
    """A damaged packet was heard, and failed a check. A missing one shows only as a gap in the good ones' numbers."""

    number_bits: int  # that the header has room for
    shortest: int  # frame, in samples
    good: int = 0
    damaged: int = 0
    missing: int = 0
    _last: tuple[int, int, int] | None = None  # the latest good packet's number and start, and the damaged ones by then

    def add(self, outcomes: np.ndarray) -> None:
        is_good = outcomes["crc_ok"]
        damaged = self.damaged + np.cumsum(~is_good)
        rows = np.column_stack([outcomes["number"], outcomes["start"], damaged])[is_good]
        self.good += len(rows)
        self.damaged += len(outcomes) - len(rows)
        if not len(rows):
            return
        steps, elapsed, heard = np.diff(np.vstack([self._last or rows[0], rows]), axis=0).T
        skipped = (steps - 1) % (1 << min(self.number_bits, FIELD_BITS))
        # A jump that there was no time for, or one backwards, is a transmitter that has started again.
        is_gap = (skipped * self.shortest < elapsed) & (2 * skipped < 1 << self.number_bits)
        self.missing += int(np.maximum(skipped - heard, 0)[is_gap].sum())
        self._last = tuple(rows[-1].tolist())
