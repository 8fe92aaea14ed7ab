# SPDX-License-Identifier: GPL-3.0-or-later
"""What departs from the model gives the right value, a wider deviation or no number: never a confident wrong one."""

import os

import numpy as np
import pytest
import wifi_oracle as wifi
from gnuradio import ofdmsync
from gnuradio.ofdmsync import Waveform
from harness import QPSK64, SDR, WIFI, column, coverage, find, pair, shown
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracle import Transmission, moving_channel, narrowband, noise, off_channel, shift, sinc_resample

CFO, SFO = -0.113, 25e-6


def traffic(rng, bits=1, frames=16):
    """Return long and short Wi-Fi frames in turn, and their starts."""
    parts = [np.pad(wifi.legacy(rng, (40, 5)[n % 2], bits), (rng.integers(40, 300), 0)) for n in range(frames)]
    starts = np.cumsum([len(part) for part in parts]) - np.resize([41 * 80, 6 * 80], frames) - 128
    return shift(sinc_resample(np.pad(np.concatenate(parts), (0, 300)), SFO, 24), CFO * (1 + SFO)), starts / (1 + SFO)


@pytest.fixture(scope="module")
def clean():
    return traffic(np.random.default_rng(5))


def tone(samples, carrier, db):
    return shift(np.full(len(samples), 10 ** (db / 20)), carrier)


def errors(result):
    """Return every reported SFO's and CFO's error, in its own deviations."""
    found = [
        (each[f"{prefix}{key}"] - truth) / each[f"{prefix}{key}_std"]
        for each in result.frames + result.readings
        for prefix in ("", "tracked_")
        for key, truth in (("cfo", CFO), ("sfo", SFO))
        if f"{prefix}{key}" in each
    ]
    return np.abs(found)


def check(rng, samples, starts, least_tracked=1.0, snr_db=30):
    result = ofdmsync.analyze(samples + noise(rng, len(samples), snr_db), WIFI, max_cfo=4)
    found, _, false = pair(result.frames, starts, 34)
    assert (len(found), false, len(result.readings)) == (len(starts), 0, 1)
    assert sum("symbols" in frame for frame in found) >= least_tracked * len(starts)
    assert errors(result).max() < 4.5
    return result


@pytest.mark.parametrize("waveform", [QPSK64, SDR, WIFI, Waveform.preset("gr-ofdm")], ids=lambda each: each.name)
@pytest.mark.parametrize("kind", ["gfsk", "fm", "ais", "dmr", "pulses"])
def test_a_narrowband_signal_is_no_frame(rng, waveform, kind):
    samples = np.concatenate([shift(narrowband(rng, kind, 100_000), carrier) for carrier in (0.3, 6.5, -20)])
    assert not find(samples + noise(rng, len(samples), 25), waveform)


@pytest.mark.parametrize("carriers", [-45, -32, -25.6, -16, -13, 9.6, 13, 16, 25.6, 32, 48])
@pytest.mark.parametrize("filtered", [False, True])
def test_a_sender_on_another_channel_is_no_frame(rng, clean, carriers, filtered):
    samples = off_channel(clean[0], carriers) if filtered else shift(clean[0], carriers)
    assert not find(samples + noise(rng, len(samples), 30), WIFI)


@pytest.mark.parametrize("seed", [5, 12, 600, 915, 1440, 1524, 2427, 4625])
def test_nor_is_a_weak_one_in_fading(clean, seed):
    """In these draws most of the energy lies where Wi-Fi's sequence resembles itself, 13 or 25 carriers on."""
    rng = np.random.default_rng(seed)
    carriers = rng.uniform(6, 50) * rng.choice([-1, 1])
    samples = off_channel(moving_channel(rng, clean[0], 0), carriers)
    snr_db = rng.uniform(8, 40)
    assert not find(samples + noise(rng, len(samples), snr_db), WIFI)


@pytest.mark.parametrize(
    "spurs",
    [
        [(10, -6), (-16, -6)],
        [(29.3, -3)],
        [(7.1, -15)],
        [(-21.05, -18)],
        [(-30.2, 6)],
        [(3.5, -9), (-11.2, -3), (24.7, -12), (31, -6)],
    ],
    ids=str,
)
def test_spurs_anywhere_are_taken_out(rng, clean, spurs):
    check(rng, clean[0] + sum(tone(clean[0], *spur) for spur in spurs), clean[1])


def test_64qam_is_tracked_through_a_spur_that_comes_and_wanders(rng):
    samples, starts = traffic(rng, 6, 24)
    wander = np.exp(1j * np.cumsum(rng.normal(size=len(samples)) * 3e-4)) * (np.arange(len(samples)) > 1000)
    result = ofdmsync.analyze(samples + tone(samples, -12.4, -6) * wander + noise(rng, len(samples), 35), WIFI)
    assert sum("symbols" in frame for frame in result.frames) >= 22 and errors(result).max() < 4.5


@pytest.mark.parametrize("bits", [1, 4])
@pytest.mark.parametrize("kind", ["steps", "large steps", "ramps"])
def test_a_gain_control_is_followed(rng, bits, kind):
    samples, starts = traffic(rng, bits, 30)
    n = np.arange(len(samples))
    decibels = {"steps": n // 1511 % 2 * 6, "large steps": n // 2711 % 2 * 12, "ramps": np.abs(n % 3000 - 1500) / 150}[
        kind
    ]
    check(rng, samples * 10 ** (decibels / 20), starts, 0.9)


@pytest.mark.parametrize(("delay", "gain"), [(12, 0.9), (17, 0.5), (20, 0.5j), (26, -0.6), (32, 0.5), (-20, 0.5)])
def test_echoes_as_long_as_the_training_prefix(rng, clean, delay, gain):
    check(rng, clean[0] + gain * np.roll(clean[0], delay), clean[1], 0.9)


@pytest.mark.parametrize("hertz", [5, 20, 100])
@pytest.mark.parametrize("snr_db", [18, 35])
@pytest.mark.long
def test_a_moving_channel_widens_the_sfo(rng, clean, hertz, snr_db):
    draws = (moving_channel(rng, clean[0], hertz / 20e6) for _ in range(60))
    readings = [ofdmsync.analyze(each + noise(rng, len(each), snr_db), WIFI).readings[0] for each in draws]
    scores = np.abs(column(readings, "sfo") - SFO) / column(readings, "sfo_std")
    assert shown(f"within 3 deviations at {hertz} Hz, {snr_db} dB", np.mean(scores < 3)) >= 0.9
    assert shown("their median error in deviations", np.median(scores)) > 0.25


@pytest.mark.long
def test_on_a_still_channel_the_combined_deviation_holds(rng, clean):
    draws = (moving_channel(rng, clean[0], 0) for _ in range(300))
    readings = [ofdmsync.analyze(each + noise(rng, len(each), 22), WIFI).readings[0] for each in draws]
    assert 0.92 <= shown("combined SFO covered, still", coverage(readings, "sfo", SFO)) <= 0.985


@pytest.mark.parametrize("snr_db", [3, 5, 7, 10])
@pytest.mark.parametrize("taps", [(1,), (0.8, 0.5j, -0.33)], ids=["flat", "echoes"])
@pytest.mark.long
def test_the_trackers_intervals_hold_where_decisions_fail(rng, snr_db, taps):
    waveform = SDR.with_payload(30)
    samples, _ = Transmission(waveform, 400, 40, rng).receive(CFO, SFO, taps=taps)
    frames = [
        each
        for each in ofdmsync.analyze(samples + noise(rng, len(samples), snr_db), waveform).frames
        if "symbols" in each
    ]
    assert len(frames) > 380
    assert 0.9 <= shown(f"tracked SFO covered at {snr_db} dB", coverage(frames, "tracked_sfo", SFO)) <= 0.985
    assert 0.9 <= coverage(frames, "tracked_cfo", CFO) <= 0.985


def test_preamble_deviations_learn_a_real_radios_phase_noise(captures):
    inside, ratios = [], []
    for name in filter(lambda name: name.startswith("cable"), captures.frames):
        frames = ofdmsync.analyze(captures.folder / name, WIFI).frames
        misses, deviations = column(frames, "cfo") - column(frames, "tracked_cfo").mean(), column(frames, "cfo_std")[8:]
        inside += list(np.abs(misses[8:]) < 1.96 * deviations)
        ratios.append(np.median(deviations) / misses.std())
    assert shown("cabled preamble CFOs covered", np.mean(inside)) >= 0.85
    assert shown("stated over scatter, at most", max(ratios)) < 2


@pytest.mark.parametrize(
    ("size", "sfo", "symbols"), [(2048, 50e-6, 30), (2048, -8e-6, 30), (8192, 112e-6, 10), (512, 400e-6, 40)]
)
def test_large_transforms_are_tracked_without_bias(rng, size, sfo, symbols):
    edge = size * 3 // 8
    waveform = Waveform(size, size // 8, range(-edge, edge), None, range(-edge, edge, 24), payload_symbols=symbols)
    spectra = np.zeros((3, symbols + 2, size), complex)
    spectra[..., waveform.carriers] = Transmission(waveform, 3, 0, rng).values
    sent = np.fft.ifft(spectra)[..., np.arange(-size // 8, size)].ravel() * size / np.sqrt(2 * edge)
    samples = shift(sinc_resample(np.pad(sent, size), sfo, 24), 1.3 * (1 + sfo), size)
    frames = ofdmsync.analyze(samples + noise(rng, len(samples), 20), waveform).frames
    assert len(frames) == 3 and column(frames, "evm_db").max() < -19
    assert np.all(np.abs(column(frames, "tracked_sfo") - sfo) < 3.5 * column(frames, "tracked_sfo_std"))
    assert np.all(np.abs(column(frames, "tracked_cfo") - 1.3) < 3.5 * column(frames, "tracked_cfo_std"))


def test_a_frame_too_long_to_hold_is_refused():
    with pytest.raises(ValueError, match="payload_symbols must be at most 7281"):
        ofdmsync.offset_tracker(Waveform(8192, 1024, range(-3000, 3000)), 100_000)


def burst(rng, samples):
    return samples + noise(rng, len(samples), 3) * (np.arange(len(samples)) % 7001 < 300)


def dropped(rng, samples):
    return np.delete(samples, (rng.integers(len(samples) - 99, size=(3, 1)) + np.arange(rng.integers(1, 90))).ravel())


DISTURBANCES = {
    "spur": lambda rng, x: x + tone(x, rng.uniform(-32, 32), rng.uniform(-25, 3)),
    "keyed spur": lambda rng, x: (
        x + tone(x, rng.uniform(-32, 32), rng.uniform(-15, 0)) * (np.arange(len(x)) % 2900 < 1200)
    ),
    "echo": lambda rng, x: x + np.roll(x, rng.integers(1, 40)) * rng.uniform(0.2, 0.9) * np.exp(7j * rng.random()),
    "gain steps": lambda rng, x: x * 10 ** (rng.uniform(-6, 6, len(x) // 997 + 1).repeat(997)[: len(x)] / 20),
    "motion": lambda rng, x: moving_channel(rng, x, rng.uniform(5, 100) / 20e6),
    "narrowband": lambda rng, x: (
        x + shift(narrowband(rng, "gfsk", len(x)), rng.uniform(-26, 26)) * rng.uniform(0.05, 0.5)
    ),
    "neighbour": lambda rng, x: (
        x + off_channel(np.roll(x, 1234), rng.choice([-32, -16, 16, 32])) * rng.uniform(0.05, 0.5)
    ),
    "clipping": lambda rng, x: np.clip(x.view(float), -1.1, 1.1).view(complex),
    "DC": lambda rng, x: x + rng.uniform(0, 1) * np.exp(7j * rng.random()),
    "IQ imbalance": lambda rng, x: x + 0.06 * np.exp(7j * rng.random()) * x.conj(),
    "noise bursts": burst,
    "dropped samples": dropped,
}


@pytest.fixture(scope="module")
def modulations():
    return [traffic(np.random.default_rng(5 + number), bits)[0] for number, bits in enumerate((1, 2, 4, 6))]


@settings(max_examples=300)
@given(seed=st.integers(0, 10**6))
@example(seed=282)  # one frame locks to a wrong slope, and only loose ones agree with it
@example(seed=660)  # a narrow interferer hides the channel's motion
@example(seed=955)  # an echo beyond the prefix turns 64-QAM's decisions into guesses
@example(seed=367)  # an echo makes the training symbol look as if I and Q were swapped
@example(seed=2626)
def test_no_mixture_gives_a_confident_wrong_reading(modulations, seed):
    rng, samples = np.random.default_rng(seed), modulations[seed % 4]
    names, snr_db = rng.choice(list(DISTURBANCES), rng.integers(1, 5), replace=False), rng.integers(4, 41)
    for name in names:
        samples = DISTURBANCES[name](rng, samples)
    result = ofdmsync.analyze(samples + noise(rng, len(samples), snr_db), WIFI, max_cfo=4)
    assert all(frame.get("evm_db", -99) < 0 for frame in result.frames)
    assert result.readings or snr_db < 15 or len(names) > 2, names  # no number is an answer only in a hard case
    for reading in result.readings[:1]:
        assert abs(reading["sfo"] - SFO) < 6 * reading["sfo_std"], reading
        assert abs(reading["cfo"] - CFO) < 6 * reading["cfo_std"] + 1e-4, reading
    assert all(abs(frame["cfo"] - CFO) < 0.1 + 5 * frame["cfo_std"] for frame in result.frames)


@pytest.mark.long
@pytest.mark.parametrize("frames", [16, 40])
def test_nor_for_periodic_frames(frames):
    """OFDMSYNC_DRAWS runs it wider."""
    sent, scores = Transmission(SDR, frames, 40, np.random.default_rng(5)).receive(CFO, SFO)[0], []
    draws = int(os.environ.get("OFDMSYNC_DRAWS", 500))
    for seed in range(1000, 1000 + draws):
        rng, samples = np.random.default_rng(seed), sent
        for name in rng.choice(list(DISTURBANCES), rng.integers(1, 5), replace=False):
            samples = DISTURBANCES[name](rng, samples)
        result = ofdmsync.analyze(samples + noise(rng, len(samples), rng.integers(4, 41)), SDR, frame_period=1000)
        scores += [abs(each["sfo"] - SFO) / each["sfo_std"] for each in result.readings[:1]]
    assert shown(f"answers from {frames} periodic frames", len(scores) / draws) > 0.9
    assert shown("beyond 5 deviations", np.mean(np.greater(scores, 5))) <= 0.005
    assert shown("beyond 3", np.mean(np.greater(scores, 3))) <= 0.02
