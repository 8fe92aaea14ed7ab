# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio import blocks, gr, ofdmsync
from gnuradio.ofdmsync.dsp.resampling import Resampler, Rotator
from harness import QPSK64, run, shown, source, tag, through, until, wait
from oracle import PAPER_PROFILE, decibels, equation_1, noise, shift

TAPS = [0.8, 0.4j, -0.3, 0.2, 0.1j]


def tone(carrier, times):
    return np.exp(2j * np.pi * carrier * times / 64)


@pytest.mark.parametrize("sfo", [-1e-3, -100e-6, 1e-3])
def test_every_carrier_is_resampled_to_minus_60_db(sfo):
    n, errors = np.arange(10_500), []
    for carrier in range(-26, 27):
        out = Resampler(1 + sfo).process(tone(carrier, n))
        error = out - tone(carrier, np.arange(len(out)) * (1 + sfo))
        errors.append(np.max(np.abs(error[32:]) ** 2))
    assert shown("worst resampling error, dB", decibels(max(errors))) < -60


def test_the_block_follows_equation_1():
    channel = ofdmsync.channel_impairments(cfo=0.212, sfo=900e-6, taps=TAPS)
    out = through(ofdmsync.preamble_generator("qpsk64", 2), channel).samples
    inner = np.r_[28:68, 108:148]  # the equation leaves out the ringing at the symbols' edges
    assert decibels(np.mean(np.abs(out[inner] - equation_1(QPSK64, TAPS, 0.212, 900e-6)[0, inner]) ** 2)) < -55


def test_by_default_it_changes_nothing(rng):
    samples = noise(rng, 5000).astype(np.complex64)
    np.testing.assert_allclose(
        through(source(samples, end=True), ofdmsync.channel_impairments()).samples, samples, 1e-6
    )


def test_the_phase_does_not_drift_in_1e8_samples():
    top, sink, first = gr.top_block(), blocks.vector_sink_c(), 10**8
    channel = ofdmsync.channel_impairments(cfo=0.212, sfo=112e-6)
    carrier = blocks.vector_source_c(tone(5, np.arange(64)).tolist(), True)
    top.connect(carrier, channel, blocks.skiphead(8, first), blocks.head(8, 100), sink)
    run(top)
    np.testing.assert_allclose(sink.data(), tone(5.212, (first + np.arange(100)) * (1 + 112e-6)), atol=1e-3)


@pytest.mark.parametrize("taps", [None, TAPS])
def test_the_snr_is_per_sample_inside_frames(taps):
    def received(snr_db):
        channel = ofdmsync.channel_impairments(snr_db=snr_db, taps=taps)
        return through(ofdmsync.preamble_generator(frames=500), channel).samples

    clean = received(None)
    added = received(12) - clean
    assert decibels(np.mean(np.abs(clean.reshape(-1, 80)[:, 16:]) ** 2) / np.var(added)) == pytest.approx(12, abs=0.05)
    assert np.mean(np.abs(added) ** 4) / np.var(added) ** 2 == pytest.approx(2, abs=0.05)  # Gaussian
    assert max(abs(np.mean(added**2)), abs(np.mean(added[1:] * added[:-1].conj()))) < 0.02 * np.var(added)


def impulse_responses(fading, seed=0, frames=4000):
    marks = [tag(8 * i, "tx_frame", i) for i in range(frames)]
    channel = ofdmsync.channel_impairments(fading=fading, seed=seed)
    return through(source(np.tile(np.eye(8)[0], frames), marks, end=True), channel).samples.reshape(-1, 8)


def test_fading_has_the_papers_profile():
    powers = np.mean(np.abs(impulse_responses("per-frame")) ** 2, axis=0)
    np.testing.assert_allclose(powers, np.r_[PAPER_PROFILE, 0, 0, 0], rtol=0.06, atol=1e-9)


def test_fading_once_is_seeded_and_stays():
    first, again, other = (impulse_responses("once", seed, 10) for seed in (3, 3, 4))
    assert np.array_equal(first, again) and np.allclose(first, first[0]) and not np.allclose(first, other)


@pytest.mark.parametrize("make", [ofdmsync.channel_impairments, ofdmsync.offset_corrector])
def test_live_changes_make_no_jump_and_keep_every_tag(make):
    """A slow tone's phase tells which input sample each output is, whenever the setters happened to be called."""
    count, slope = 150_000, 0.05
    marks = [tag(offset, "mark", offset) for offset in range(25, count - 50, 25)]
    top, block, sink = gr.top_block(), make(sfo=1e-3), blocks.vector_sink_c()
    top.connect(source(np.exp(1j * slope * np.arange(count)), marks), blocks.throttle(8, 1e5), block, sink)
    top.start(500)
    for index, sfo in ((30_000, -1e-3), (70_000, 1e-3)):
        until(lambda index=index: sink.nitems_read(0) > index)
        block.set_sfo(sfo)
    wait(top)
    times = np.unwrap(np.angle(sink.data())) / slope
    steps = np.diff(times[20:]) - 1
    assert np.abs(steps).max() < 2e-3 and min(np.sum(steps > 5e-4), np.sum(steps < -5e-4)) > 5000
    placed = [(each.offset, int(str(each.value))) for each in sink.tags() if str(each.key) == "mark"]
    assert [value for _, value in placed] == [each.offset for each in marks]
    assert max(abs(times[offset] - value) for offset, value in placed) < 0.55


def test_a_new_frequency_continues_the_phase():
    rotator, ones = Rotator(0.01), np.ones(137)
    before = rotator.process(ones)
    rotator.set_frequency(-0.02)
    expected = np.exp(2j * np.pi * np.cumsum(np.r_[0, np.full(137, 0.01), np.full(136, -0.02)]))
    np.testing.assert_allclose(np.r_[before, rotator.process(ones)], expected, atol=1e-5)


def test_cfo_and_snr_change_while_it_runs():
    top, channel, sink = gr.top_block(), ofdmsync.channel_impairments(cfo=1), blocks.vector_sink_c()
    top.connect(source(np.ones(150_000)), blocks.throttle(8, 1e5), channel, sink)
    top.start(500)
    until(lambda: sink.nitems_read(0) > 10_000)
    channel.set_cfo(-2)
    until(lambda: sink.nitems_read(0) > 60_000)
    channel.set_snr_db(50)
    wait(top)
    out = np.array(sink.data())
    steps = np.angle(out[1:] * out[:-1].conj()) * 64 / (2 * np.pi)
    assert set(np.rint(steps)) == {1, -2}
    assert np.ptp(np.abs(out[:50_000])) < 1e-5
    assert decibels(2 * np.var(np.abs(out[-10_000:]))) == pytest.approx(-50, abs=0.3)


def test_the_corrector_undoes_the_offsets_of_equation_1():
    n = np.arange(30_000)
    received = shift(tone(26, n * (1 + 400e-6)), 3.3 * (1 + 400e-6))
    out = through(source(received), ofdmsync.offset_corrector(cfo=3.3, sfo=400e-6)).samples
    assert decibels(np.max(np.abs(out - tone(26, np.arange(len(out))))[32:] ** 2)) < -60
