# SPDX-License-Identifier: GPL-3.0-or-later
"""Streams that have broken other receivers."""

import numpy as np
import pytest
from gnuradio import ofdmsync
from harness import QPSK64, SDR, WIFI, column, find, pair, source, through, track
from oracle import Transmission, constellation, noise, shift

PRESETS = pytest.mark.parametrize("waveform", [QPSK64, SDR, WIFI], ids=lambda each: each.name)


def link(waveform, frames, gap, payload=None, **impairments):
    """Return what comes out of our generator and channel, and where its frames start."""
    channel = ofdmsync.channel_impairments(waveform, **impairments)
    out = through(ofdmsync.preamble_generator(waveform, frames, payload, gap=gap), channel)
    return out.samples.astype(complex), np.array([offset for offset, _ in out.tags("tx_start")])


def check_each_once(records, starts, cfo, tolerance=0.01):
    found, _, false = pair(records, starts, 2)
    assert (len(found), false) == (len(starts), 0)
    assert np.abs(column(found, "cfo") - cfo).max() < tolerance


@pytest.mark.long
@PRESETS
@pytest.mark.parametrize(("gap", "sfo", "snr_db"), [(31, 0, None), (0, 100e-6, None), (0, -100e-6, 20)])
def test_10000_frames_are_each_reported_once(waveform, gap, sfo, snr_db):
    chain = ofdmsync.channel_impairments(cfo=0.3, sfo=sfo, snr_db=snr_db), ofdmsync.joint_ml_sync(waveform)
    out = through(ofdmsync.preamble_generator(waveform, 10_000, 0, gap=gap), *chain)
    check_each_once(out.records, [offset for offset, _ in out.tags("tx_start")], 0.3)
    assert len(out.records) == 10_000


def test_a_frame_is_found_at_any_delay(rng):
    sync, sent = ofdmsync.joint_ml_sync(), Transmission(QPSK64, 1, 0, rng)
    for delay in [*range(201), *(np.arange(0, 200, 1.25) + 0.25)]:
        samples, starts = sent.receive(cfo=0.7, delay=delay, tail=0)
        check_each_once(through(source(samples, end=True), sync).records, starts, 0.7)


def payload_only(rng, waveform, modulation):
    spectrum = np.zeros((4000, 64), complex)
    spectrum[:, waveform.carriers] = constellation(rng, modulation, (4000, 52))
    return np.fft.ifft(spectrum)[:, np.arange(-16, 64)].ravel()


N = np.arange(100_000)
EMPTY = {
    "zeros": lambda rng, waveform: np.zeros(len(N)),
    "bursts into silence": lambda rng, waveform: noise(rng, len(N)) * (N % 1013 < 500),
    "DC": lambda rng, waveform: np.full(len(N), 0.3 - 0.7j),
    "DC in noise": lambda rng, waveform: 1 + noise(rng, len(N), 30),
    "decaying DC": lambda rng, waveform: (1 + 1j) * np.exp(-N / 300),
    "decaying DC in noise": lambda rng, waveform: np.exp(-(N % 5000) / 400) + noise(rng, len(N), 50),
    "tone": lambda rng, waveform: np.exp(0.37j * N),
    "tone on a carrier": lambda rng, waveform: np.exp(2j * np.pi * N / 16) + noise(rng, len(N), 20),
    "two tones": lambda rng, waveform: np.exp(2j * np.pi * N / 16) + np.exp(-6j * np.pi * N / 16),
    "bpsk payload": lambda rng, waveform: payload_only(rng, waveform, "bpsk"),
    "64qam payload": lambda rng, waveform: payload_only(rng, waveform, "64qam"),
}


@PRESETS
@pytest.mark.parametrize("kind", EMPTY)
def test_no_frame_and_no_nan(rng, waveform, kind):
    out = through(source(EMPTY[kind](rng, waveform), end=True), ofdmsync.joint_ml_sync(waveform))
    assert not out.records and len(out.samples) >= len(N) and np.isfinite(out.samples).all()


def test_payload_whose_energy_lies_on_few_carriers_is_no_frame(rng):
    payload = np.concatenate([payload_only(rng, WIFI, "bpsk") for _ in range(10)])
    samples = np.convolve(payload, np.ones(5)) + noise(rng, len(payload) + 4, 30)
    assert not find(samples, WIFI)


def imbalanced(x):
    return x.real + 1j * 10 ** (1 / 20) * (x.imag * np.cos(np.radians(5)) + x.real * np.sin(np.radians(5)))


FAULTS = {
    "DC as strong as the signal": lambda x: x + np.exp(0.7j),
    "a tone 10 dB down": lambda x: x + shift(np.full(len(x), 10**-0.5), 7.3),
    "a tone near DC": lambda x: x + shift(np.full(len(x), 10**-0.5), -0.6),
    "IQ imbalance": imbalanced,
    "8 bits, clipped": lambda x: np.clip(np.rint(x.view(float) * 110), -128, 127).view(complex),
}


@PRESETS
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("cfo", [0.212, -2.5])
def test_frames_survive_a_poor_front_end(waveform, fault, cfo):
    samples, starts = link(waveform, 200, 53, cfo=cfo, sfo=50e-6, snr_db=20)
    check_each_once(find(FAULTS[fault](samples), waveform), starts, cfo)


@PRESETS
def test_level_makes_no_difference(waveform):
    samples, starts = link(waveform, 10, 0, cfo=1.1, snr_db=25)
    plain, period = find(samples, waveform), len(samples) // 10
    stepped = samples * np.where(np.arange(len(samples)) // period % 2, 1, 1000)
    for scaled in (samples * 1e-6, samples * 1e6, stepped):
        records = find(scaled, waveform)
        assert list(column(records, "start")) == list(starts)
        for key in ("cfo", "sfo", "cfo_std", "sfo_std"):
            np.testing.assert_allclose(column(records, key), column(plain, key), atol=1e-7, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_level_makes_no_difference_to_the_tracker(scale):
    samples, _ = link(SDR, 5, 40, cfo=1.1, snr_db=25)
    plain, scaled = track(samples, SDR), track(samples * scale, SDR)
    assert len(plain.samples) == 5 * 480
    np.testing.assert_allclose(scaled.samples, plain.samples, atol=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(1, -np.inf)])
@pytest.mark.parametrize("method", ["kim", "time-ml"])
def test_a_bad_sample_spoils_only_its_frame(bad, method):
    samples, starts = link(SDR, 8, 40, cfo=0.4, snr_db=25)
    samples[[starts[1] + 30, starts[3] + 500, starts[6] - 40]] = bad  # in a preamble, a payload and a gap
    records = find(samples, SDR, method=method)
    check_each_once(records, np.delete(starts, 1), 0.4)
    assert all(np.isfinite(list(record.values())).all() for record in records)
    out = track(samples, SDR)
    assert [record["start"] for record in out.records if record["locked"]] == list(np.delete(starts, [1, 3]))
    assert np.isfinite(out.samples).all()


@pytest.mark.parametrize("make", [ofdmsync.channel_impairments, ofdmsync.offset_corrector])
def test_a_nan_does_not_last_in_the_resampling_blocks(make):
    samples = np.ones(5000, complex)
    samples[1000] = np.nan
    spoiled = np.flatnonzero(np.isnan(through(source(samples), make(cfo=0.3, sfo=1e-4)).samples))
    assert 980 < spoiled[0] < spoiled[-1] < 1020


@PRESETS
@pytest.mark.parametrize("lost", [1, 2, 5, 16, 64, 80])
def test_samples_dropped_in_a_preamble_give_no_confident_wrong_estimate(waveform, lost):
    samples, starts = link(waveform, 140, 300, 3, cfo=0.212, sfo=20e-6, snr_db=25)
    cuts = starts + np.arange(140) * (waveform.lag + 64) // 140
    records = find(np.delete(samples, (cuts[:, None] + np.arange(lost)).ravel()), waveform)
    assert len(records) < 140
    for record in records:
        assert abs(record["cfo"] - 0.212) < max(0.01, 5 * record["cfo_std"]), record
        assert abs(record["sfo"] - 20e-6) < 5 * record["sfo_std"], record
