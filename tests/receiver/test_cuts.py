# SPDX-License-Identifier: GPL-3.0-or-later
"""No streaming object's result depends on how its input is cut."""

import itertools

import numpy as np
import pytest
from gnuradio import ofdmsync
from gnuradio.ofdmsync.dsp.resampling import Corrector, Resampler, Rotator
from gnuradio.ofdmsync.paper.channel import Channel
from gnuradio.ofdmsync.paper.scoring import Mark, Pairing
from gnuradio.ofdmsync.receiver.chain import Chain
from gnuradio.ofdmsync.receiver.detection.synchroniser import Synchroniser
from gnuradio.ofdmsync.receiver.settings import Settings
from gnuradio.ofdmsync.receiver.tracking.payloads import starts_of
from gnuradio.ofdmsync.receiver.tracking.tracker import Tracker
from harness import SDR, WIFI, close_to, source, tag, through
from hypothesis import example, given
from hypothesis import strategies as st
from oracle import PAPER_PROFILE, Transmission, noise

_rng = np.random.default_rng(0)
CLEAN, STARTS = Transmission(SDR, 4, 13, _rng).receive(cfo=1.2, sfo=3e-4, taps=[1, 0.5j])
STREAM = (CLEAN + noise(_rng, len(CLEAN), 12)).astype(np.complex64)
STARTS = np.rint(STARTS).astype(int).tolist()
FIELDS = ["frame", "start", "cfo", "sfo", "cfo_std", "sfo_std", "snr_db", "timing", "timing_std"]


def any_cut(test):
    sizes = st.lists(st.integers(0, 1500), min_size=1, max_size=20).filter(lambda sizes: sum(sizes) > 3 * len(sizes))
    return example(sizes=[1])(example(sizes=[7])(example(sizes=[64])(given(sizes=sizes)(test))))


def cut(sizes):
    """Yield each piece of the stream, and the starts that lie in it with their place in it."""
    first = 0
    for size in itertools.cycle(sizes):
        if first >= len(STREAM):
            return
        yield STREAM[first : first + size], {start: start - first for start in STARTS if first <= start < first + size}
        first += size


@pytest.mark.parametrize("make", [lambda: Resampler(1 - 7e-4), lambda: Rotator(0.013), lambda: Corrector(0.1, 2.5)])
@any_cut
def test_resamplers_and_rotator(make, sizes):
    engine = make()
    assert np.array_equal(np.concatenate([engine.process(piece) for piece, _ in cut(sizes)]), make().process(STREAM))


@any_cut
def test_channel(sizes):
    def run(sizes):
        channel = Channel(SDR, None, PAPER_PROFILE, 1.0, 5)
        channel.set_offsets(0.3, 5e-4)
        channel.set_snr(10)
        channel.set_snr(20, 2000)
        return np.concatenate([channel.process(piece, list(starts.values())) for piece, starts in cut(sizes)])

    np.testing.assert_allclose(run(sizes), run([len(STREAM)]), atol=2e-6)


@pytest.mark.parametrize(("method", "search"), [("kim", True), ("time-ml", True), ("kim-grid", False)])
@any_cut
def test_synchroniser(method, search, sizes):
    def run(sizes):
        synchroniser, frames, released = Synchroniser(SDR, method, search=search), [], []
        for piece, starts in cut(sizes):
            frames += synchroniser.process(piece, starts).frames[FIELDS].tolist()
            released.append(synchroniser.released.copy())
        frames += synchroniser.flush().frames[FIELDS].tolist()
        assert np.array_equal(np.concatenate([*released, synchroniser.released]), STREAM)
        return frames

    whole = run([len(STREAM)])
    assert len(whole) == 4
    np.testing.assert_allclose(run(sizes), whole, rtol=1e-6, atol=1e-9)


@any_cut
def test_tracker(sizes):
    def run(sizes):
        tracker, outcomes, symbols = Tracker(SDR), [], []
        for piece, starts in cut(sizes):
            tracker.feed(piece, starts_of(0, list(starts), 1.2, 0.0))
            payloads = tracker.track()
            outcomes, symbols = outcomes + payloads.outcomes.tolist(), symbols + payloads.symbols.tolist()
        return outcomes, symbols

    assert run(sizes) == run([len(STREAM)]) and len(run(sizes)[0]) == 4


@pytest.mark.parametrize("piece", [999, 70_000])
def test_readings_in_one_thread_and_in_two(air, piece):
    def run(piece):
        chain = Chain(Settings(SDR, 1.024e6, track=True, frame_period="auto"), lambda frames: None)
        for first in range(0, 400_000, piece):
            chain.process(air[:400_000][first : first + piece])
        chain.finish()
        return chain.totals.readings.all()

    (whole,), (reading,) = run(400_000), run(piece)
    assert whole["basis"] == "arrival times" and reading == close_to(whole, 1e-5)


@any_cut
def test_pairing(sizes):
    pairing, pairs, end = Pairing(16), [], 0
    for piece, starts in cut(sizes):
        pairing.truths.extend(Mark(start, 0, 0) for start in starts)
        pairing.estimates.extend(Mark(at + 9, 0, 0) for at in STARTS[1:] if end <= at + 9 < end + len(piece))
        end += len(piece)
        pairs += [(truth.start, estimate and estimate.start) for truth, estimate in pairing.resolve(end)]
    assert pairs == [(STARTS[0], None), *((start, start + 9) for start in STARTS[1:])]


@pytest.mark.parametrize("piece", [1, 7, 64, 333])
@pytest.mark.parametrize("waveform", [SDR, WIFI], ids=["qpsk64-sdr", "wifi"])
def test_blocks_under_the_scheduler(waveform, piece):
    sent = through(ofdmsync.preamble_generator(waveform, 3, 5, gap=11)).samples
    assert np.array_equal(through(ofdmsync.preamble_generator(waveform, 3, 5, gap=11), piece=piece).samples, sent)

    def run(piece, track):
        chain = [
            ofdmsync.channel_impairments(cfo=1.2, sfo=3e-4, snr_db=20, taps=[1, 0.5j]),
            ofdmsync.offset_corrector(cfo=0.5, sfo=1e-4),
            ofdmsync.joint_ml_sync(waveform),
        ]
        marks = [tag(offset, "mark") for offset in range(0, len(sent), 25)]
        return through(
            source(sent, marks, end=True), *chain, *[ofdmsync.offset_tracker(waveform, 5)] * track, piece=piece
        )

    for track in (False, True):
        pieces, whole = run(piece, track), run(None, track)
        np.testing.assert_allclose(pieces.samples, whole.samples, atol=1e-5)
        assert pieces.tags("mark") == whole.tags("mark") and len(whole.records) == 3
        for key in ("start", "cfo", "sfo", "sfo_std"):
            assert [each[key] for each in pieces.records] == pytest.approx([each[key] for each in whole.records], 1e-4)
