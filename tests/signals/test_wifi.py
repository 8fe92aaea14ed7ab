# SPDX-License-Identifier: GPL-3.0-or-later
"""802.11n, 802.11ac and the kinds that are only named."""

import numpy as np
import pytest
import wifi_oracle as wifi
from gnuradio import ofdmsync
from harness import column, shown
from oracle import noise, shift, sinc_resample


def heard(rng, frames, snr_db=36, sfo=30e-6):
    samples = np.concatenate([np.pad(frame, (150, 150)) for frame in frames])
    samples = shift(sinc_resample(np.convolve(samples, [1, 0.2j]), sfo), -0.7)
    return ofdmsync.analyze(samples + noise(rng, len(samples), snr_db), "wifi").frames


@pytest.mark.parametrize("version", ["n", "ac"])
@pytest.mark.parametrize("short", [False, True])
def test_every_rate_of_one_stream_is_tracked(rng, version, short):
    rates = range(8 + (version == "ac"))
    frames, counts = zip(*(wifi.later(rng, version, mcs, (61 + 30 * mcs) * (1 + mcs), short) for mcs in rates))
    found = heard(rng, frames, 42)
    assert column(found, "kind").tolist() == [f"802.11{version}"] * len(frames)
    assert column(found, "symbols").tolist() == list(counts)
    assert column(found, "evm_db").max() < -26
    assert np.all(np.abs(column(found, "tracked_sfo") - 30e-6) < 4 * column(found, "tracked_sfo_std"))
    assert column(found, "tracked_sfo_std").max() < 1e-6


def test_the_length_of_802_11ac_with_the_short_guard_is_right_for_any_count(rng):
    frames, counts = zip(*(wifi.later(rng, "ac", 0, length, True) for length in range(20, 70, 3)))
    assert {9, 10, 19, 20} <= set(counts) and column(heard(rng, frames), "symbols").tolist() == list(counts)


def test_other_frames_keep_their_preamble_and_are_named(rng):
    frames = [wifi.later(rng, version, 1, 100, streams=2)[0] for version in ("n", "ac")]
    frames += [
        wifi.high_efficiency(rng),
        wifi.legacy(rng, 12),
        wifi.preamble(),
        np.r_[wifi.preamble(), noise(rng, 900)],
    ]
    found = heard(rng, frames)
    kinds = ["802.11n, 2 streams", "802.11ac, 2 streams", "802.11ax", "802.11a/g/p", "unknown", "unknown"]
    assert column(found, "kind").tolist() == kinds
    assert [frame.get("not_tracked") for frame in found] == [*kinds[:3], None, *["no valid SIGNAL field"] * 2]
    np.testing.assert_allclose(column(found, "cfo"), -0.7, atol=0.002)


def test_a_preamble_with_no_signal_field_is_never_taken_for_a_later_kind(rng):
    found = heard(rng, [wifi.preamble()] * 300, 20)
    assert len(found) == 300 and set(column(found, "not_tracked")) == {"no valid SIGNAL field"}


def test_the_recorded_802_11n_frames_are_tracked(captures):
    cabled, count = [], 0
    for name in filter(lambda name: "-11n-" in name, captures.frames):
        found = {frame["start"]: frame for frame in ofdmsync.analyze(captures.folder / name).frames}
        for listed in filter(lambda frame: frame["ht"], captures.frames[name]):
            frame = found[min(found, key=lambda start: abs(start - listed["start"]))]
            assert frame["kind"] == ("802.11n" if "symbols" in frame else "802.11n, 2 streams")
            count += "symbols" in frame
            cabled += [frame] * name.startswith("cable")
    mean = np.average(column(cabled, "tracked_sfo_ppm"), weights=column(cabled, "tracked_sfo_std") ** -2)
    assert count == 23 and shown("cabled 802.11n, ppm", mean) == pytest.approx(-6.8, abs=0.3)
