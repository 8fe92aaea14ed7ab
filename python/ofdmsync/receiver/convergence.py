# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's closing claim: the tracker converges sooner from a `kim` start than from a `nguyen-le` start."""

import numpy as np

from ..paper.channel import Channel
from ..paper.estimators import estimate
from ..paper.scoring import Score
from ..paper.study import Point
from ..signals.frames import FrameMaker
from .tracking.state import Start
from .tracking.tracker import Tracker

SNR_DB = 20.0
SYMBOLS = 30
STARTS = ("kim", "nguyen-le")
_MOST_TRIALS = 4000


def batches(point: Point, trials: int) -> list[int]:
    trials = min(trials, _MOST_TRIALS)
    size = max(2, 20_000 // point.waveform.symbol_len)
    return [min(size, trials - first) for first in range(0, trials, size)]


def run_batch(point: Point, seed: int, batch: int, count: int) -> dict[tuple[float, str], Score]:
    """Return the errors after 0, 1, 2 … symbols of QPSK, for each start. Both see the same frames."""
    waveform = point.waveform.with_payload(SYMBOLS, "qpsk")
    seed = int(np.random.default_rng([seed, 1, batch]).integers(1 << 32))
    maker = FrameMaker(waveform, 2 * waveform.symbol_len, seed)
    channel = Channel(waveform, None, np.array(point.profile) if point.profile else None, 1.0, seed)
    channel.set_offsets(point.cfo, point.sfo)
    channel.set_snr(SNR_DB)
    channel.set_instability(point.doppler, point.linewidth)
    starts = STARTS if waveform.first_training is None else STARTS[:1]  # (12) needs identical symbols
    tracker = Tracker(waveform, compare=True)
    scores = {(float(symbol), method): Score() for method in starts for symbol in range(SYMBOLS + 1)}
    for frame in range(count):
        start = channel.resampler.output_index(frame * maker.period + maker.start) - channel.resampler.produced
        samples = channel.process(np.concatenate(list(maker.pieces())), [0])
        first = start - waveform.guard_len
        preamble = np.pad(samples, (1, 0))[first:][: waveform.preamble_len]  # a sample early: timing is fractional
        for method in starts:
            found = estimate(preamble, waveform, method, max_cfo=point.max_cfo)
            tracker.reset()
            initial = frame, start, found.cfo[0], found.sfo[0], found.cfo_std[0], found.sfo_std[0], False
            tracker.feed(samples, np.array([initial], Start), final=True)
            tracked = tracker.track(final=True).comparisons
            for symbol in range(SYMBOLS + 1):
                if tracked:
                    scores[symbol, method].add_errors(tracked[0].history[symbol] - [point.cfo, point.sfo])
                else:
                    scores[symbol, method].missed += 1
    return scores
