# SPDX-License-Identifier: GPL-3.0-or-later
import dataclasses
import hashlib

import numpy as np
import pytest
from gnuradio import digital, ofdmsync
from gnuradio.ofdmsync import Waveform
from harness import QPSK64, SDR, WIFI, column, find, through
from oracle import decibels, equation_1, polarity


def test_qpsk64_is_the_papers():
    assert (QPSK64.fft_len, QPSK64.cp_len, list(QPSK64.carriers)) == (64, 16, list(range(-26, 26)))
    np.testing.assert_allclose(QPSK64.training**4, -1)


@pytest.mark.parametrize("waveform", [QPSK64, SDR])
def test_training_has_a_low_peak(waveform):
    spectrum = np.zeros(512, complex)
    spectrum[waveform.carriers] = waveform.training
    power = np.abs(np.fft.ifft(spectrum)) ** 2
    assert decibels(power.max() / power.mean()) < 4.5  # random sequences have about 7 dB


def test_released_presets_never_change():
    signs = np.concatenate([np.sign(each.training.view(float)) for each in (QPSK64, SDR, WIFI)]).astype(np.int8)
    assert hashlib.sha256(signs.tobytes()).hexdigest()[:16] == "1a59b455da47ca55"
    assert (SDR.payload_symbols, SDR.modulation, list(SDR.pilot_carriers)) == (10, "qpsk", [-21, -7, 7, 21])
    assert 0 not in SDR.carriers


def test_a_waveform_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        QPSK64.fft_len = 128
    with pytest.raises(ValueError, match="read-only"):
        QPSK64.training[0] = 1


def test_training_follows_its_carriers_when_they_are_sorted():
    assert list(Waveform(16, 4, [3, -2, 1, 2], [1, 2, 3, 4]).training) == [2, 3, 4, 1]


@pytest.mark.parametrize(
    "change",
    [
        {"fft_len": 8},
        {"fft_len": 16384},
        {"fft_len": 64.5},
        {"cp_len": -1},
        {"carriers": [1, 2, 3, 40]},
        {"carriers": [1, 2, 3, 3]},
        {"carriers": []},
        {"training": [1, 1]},
        {"training": [1, 0, 1, 1]},
        {"training": [1, np.nan, 1, 1]},
        {"pilot_carriers": [9]},
        {"modulation": "8psk"},
        {"payload_symbols": -1},
    ],
    ids=str,
)
def test_a_bad_field_is_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        Waveform(**{"fft_len": 64, "cp_len": 16, "carriers": [1, 2, 3, 4]} | change)


def test_generator_sends_tagged_preambles_and_ends():
    sent = through(ofdmsync.preamble_generator("qpsk64", frames=3, gap=7, amplitude=0.5))
    frame = np.append(0.5 * equation_1(QPSK64, [1], 0, 0), np.zeros(7))
    np.testing.assert_allclose(sent.samples, np.tile(frame, 3), atol=1e-6)
    assert sent.tags("tx_frame") == [(0, 0), (167, 1), (334, 2)]
    assert sent.tags("tx_start") == [(16, 0), (183, 1), (350, 2)]


@pytest.mark.parametrize(
    ("modulation", "points"),
    [
        ("bpsk", digital.constellation_bpsk().points()),
        ("qpsk", digital.constellation_qpsk().points()),
        ("16qam", digital.constellation_16qam().points()),
        ("64qam", digital.qam_constellation(64).points()),
    ],
    ids=["bpsk", "qpsk", "16qam", "64qam"],
)
def test_payload_lies_on_the_stock_constellations(modulation, points):
    sent = through(ofdmsync.preamble_generator(SDR, 1, 130, modulation)).samples
    symbols = sent[160:].reshape(130, 80)
    np.testing.assert_allclose(symbols[:, :16], symbols[:, 64:], atol=1e-6)
    values = np.fft.fft(symbols[:, 16:]) * np.sqrt(52) / 64
    np.testing.assert_allclose(values[:, SDR.pilot_carriers], np.outer(polarity(130), [1, 1, 1, -1]), atol=1e-5)
    data = values[:, np.setdiff1d(SDR.carriers, SDR.pilot_carriers)].ravel()
    distances = np.abs(data[:, None] - np.array(points) / np.sqrt(np.mean(np.abs(points) ** 2)))
    assert distances.min(axis=1).max() < 1e-4 and len(set(distances.argmin(axis=1))) == len(points)


def test_our_wifi_preamble_matches_another_transmitters(captures):
    theirs = captures.samples("simulated-11a-54mbps.cs16")
    (start,) = column(find(theirs, WIFI), "start")
    theirs, ours = theirs[start - 190 : start + 126], through(ofdmsync.preamble_generator("wifi", 1)).samples[2:318]
    assert abs(np.vdot(ours, theirs)) > 0.99 * np.linalg.norm(ours) * np.linalg.norm(theirs)
