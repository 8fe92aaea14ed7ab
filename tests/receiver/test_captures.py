# SPDX-License-Identifier: GPL-3.0-or-later
"""Real Wi-Fi recordings, against a list of their frames that another reader made."""

import numpy as np
import pytest
from harness import WIFI, column, find, pair, shown, track
from oracle import noise, shift, sinc_resample

CABLE = "cable-11a-6mbps.cs16"
SIMULATED = "simulated-11a-54mbps.cs16"
NAMES = [
    "air-11n-26mbps.cs16",
    "cable-11a-24mbps.cs16",
    "cable-11a-48mbps.cs16",
    CABLE,
    "cable-11n-6.5mbps.cs16",
    "cable-11n-7.2mbps.cs16",
    SIMULATED,
]


def check_frames(records, listed, name, added_cfo=0.0):
    found, _, extra = pair(records, column(listed, "start"))
    np.testing.assert_allclose(column(found, "cfo") - added_cfo, column(listed, "cfo"), atol=0.01)
    # The air recording holds frames whose heads were cut off. They may be reported, but only with a right CFO.
    assert not extra or name.startswith("air")
    assert all(np.abs(column(listed, "cfo") + added_cfo - record["cfo"]).min() < 0.01 for record in records)


@pytest.mark.parametrize("name", NAMES)
def test_analyze_finds_every_frame_once(captures, cli, name):
    records = cli("analyze", captures.folder / name, "--waveform", "wifi", "--rate", "20e6", "--json").records
    check_frames(records, captures.frames[name], name)
    found, listed = pair(records, column(captures.frames[name], "start"))[0], captures.frames[name]
    for key in ("start", "cfo"):
        shown(f"largest difference in {key}", np.abs(column(found, key) - column(listed, key)).max())
    np.testing.assert_allclose(column(records, "cfo_hz"), column(records, "cfo") * 312_500)


@pytest.mark.parametrize("name", NAMES)
def test_time_ml_finds_the_same(captures, name):
    check_frames(find(captures.samples(name), WIFI, method="time-ml"), captures.frames[name], name)


def test_time_ml_scatters_no_more_than_kim_on_real_frames(captures):
    scatter = {}
    for method in ("kim", "time-ml"):
        files = [find(captures.samples(name), WIFI, method=method) for name in NAMES if name.startswith("cable")]
        shown(f"{method}: mean ppm of {sum(map(len, files))} frames", column(sum(files, []), "sfo_ppm").mean())
        for key in ("cfo", "sfo"):
            spread = np.concatenate([column(records, key) - column(records, key).mean() for records in files]).std()
            scatter[method, key] = shown(f"{method}: scatter of {key}", spread)
            shown(f"{method}: stated deviation", np.median(column(sum(files, []), f"{key}_std")))
    assert all(scatter["time-ml", key] < 1.1 * scatter["kim", key] for key in ("cfo", "sfo"))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cfo", [-3.3, 1.45])
def test_as_a_cheap_radio_would_hear_them(captures, name, cfo):
    samples = shift(captures.samples(name), cfo)
    samples = samples * 25 / np.sqrt(np.mean(np.abs(samples) ** 2)) + (9 - 14j)
    check_frames(
        find(np.clip(np.rint(samples.view(float)), -128, 127).view(complex), WIFI), captures.frames[name], name, cfo
    )


@pytest.mark.parametrize(("snr_db", "share"), [(3, 0.99), (0, 0.95)])
def test_frames_are_found_in_added_noise(captures, rng, snr_db, share):
    clean, starts = captures.samples(CABLE), column(captures.frames[CABLE], "start")
    rms = np.sqrt(np.mean(np.abs(clean[starts[:, None] + np.arange(128)]) ** 2))
    samples = np.tile(clean, 30) + rms * noise(rng, 30 * len(clean), snr_db)
    starts = (starts + len(clean) * np.arange(30)[:, None]).ravel()
    found, _, false = pair(find(samples, WIFI), starts)
    right = np.sum(np.abs(column(found, "cfo") + 0.113) < 0.15)
    assert shown(f"cabled frames found at {snr_db} dB", right / len(starts)) >= share and not false


@pytest.mark.parametrize("name", NAMES)
def test_the_signal_field_is_read(captures, name):
    listed = captures.frames[name]
    records, _, _ = pair(track(captures.samples(name), WIFI).records, column(listed, "start"))
    for record, frame in zip(records, listed, strict=True):
        if record["locked"]:
            assert record["kind"] == ("802.11n" if frame["ht"] else "802.11a/g/p")
            assert frame["ht"] or record["symbols"] == frame["symbols"]
        else:
            assert "sfo" not in record and record["reason"] == "802.11n, 2 streams"


def test_the_tracked_sfo_is_right_and_moves_with_the_clock(captures):
    def mean_ppm(samples):
        long = [record for record in track(samples, WIFI).records if record.get("symbols", 0) >= 20]
        assert len(long) == sum(frame["symbols"] >= 20 for frame in captures.frames[CABLE])
        return column(long, "sfo_ppm").mean()

    before = mean_ppm(captures.samples(CABLE))
    assert shown("tracked ppm", before) == pytest.approx(-6.8, abs=0.7)
    after = mean_ppm(sinc_resample(captures.samples(CABLE), 40e-6))
    assert shown("moved by 40 ppm", after - before) == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize("sfo", [-100e-6, 100e-6])
def test_64qam_loses_under_1_db_to_the_offsets(captures, rng, sfo):
    clean = np.pad(captures.samples(SIMULATED), 300)
    rms = np.sqrt(np.mean(np.abs(clean[700:10_000]) ** 2))
    plain, moved = (
        track(samples + rms * noise(rng, len(samples), 30), WIFI).records[0]
        for samples in (clean, shift(sinc_resample(clean, sfo), 1.3))
    )
    assert shown("EVM", plain["evm_db"]) < -29 and shown("EVM with offsets", moved["evm_db"]) < plain["evm_db"] + 1
    assert moved["sfo"] == pytest.approx(sfo, abs=0.5e-6)


def test_the_summary_keeps_two_transmitters_apart(captures, cli):
    out = cli("analyze", captures.folder / NAMES[0], "--waveform", "wifi").out
    offsets = sorted(float(line.split()[1]) for line in out.splitlines() if line.startswith("  CFO "))
    assert "2 transmitters" in out and offsets == pytest.approx([-0.103, -0.055], abs=0.003)
