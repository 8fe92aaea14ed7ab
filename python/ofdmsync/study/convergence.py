"""The paper's closing claim: the tracker converges sooner from a `kim` start than from a `nguyen-le` start."""

import numpy as np

from ..dsp.channel.impairments import Channel
from ..dsp.estimators.batch import estimate
from ..dsp.estimators.scoring import Score
from ..dsp.signals.frames import FrameMaker
from ..dsp.tracking.state import Start
from ..dsp.tracking.tracker import Tracker
from .settings import Study

SNR_DB = 20.0
SYMBOLS = 30
STARTS = ("kim", "nguyen-le")
_MOST_TRIALS = 4000


def batches(study: Study) -> list[int]:
    trials, size = min(study.trials, _MOST_TRIALS), max(2, 20_000 // study.waveform.symbol_len)
    return [min(size, trials - first) for first in range(0, trials, size)]


def run_batch(study: Study, batch: int, count: int) -> dict[tuple[float, str], Score]:
    """Return the errors after 0, 1, 2 … symbols of QPSK, for each start. Both see the same frames."""
    waveform = study.waveform.with_payload(SYMBOLS, "qpsk")
    seed = int(study.generator(1, batch).integers(1 << 32))
    maker = FrameMaker(waveform, 2 * waveform.symbol_len, seed)
    channel = Channel(waveform, None, np.array(study.profile) if study.profile else None, 1.0, seed)
    channel.set_offsets(study.cfo, study.sfo)
    channel.set_snr(SNR_DB)
    tracker = Tracker(waveform, compare=True)
    scores = {(float(symbol), method): Score() for method in STARTS for symbol in range(SYMBOLS + 1)}
    for frame in range(count):
        start = channel.resampler.output_index(frame * maker.period + maker.start) - channel.resampler.produced
        samples = channel.process(np.concatenate(list(maker.pieces())), [0])
        first = start - waveform.guard_len
        preamble = np.pad(samples, (1, 0))[
            first : first + waveform.preamble_len
        ]  # a sample early: timing is fractional
        for method in STARTS:
            found = estimate(preamble, waveform, method, max_cfo=study.max_cfo)
            tracker.reset()
            initial = frame, start, found.cfo[0], found.sfo[0], found.cfo_std[0], found.sfo_std[0]
            tracker.feed(samples, np.array([initial], Start), final=True)
            tracked = tracker.track(final=True).comparisons
            for symbol in range(SYMBOLS + 1):
                if tracked:
                    scores[symbol, method].add((tracked[0].history[symbol] - [study.cfo, study.sfo]) ** 2)
                else:
                    scores[symbol, method].missed += 1
    return scores
