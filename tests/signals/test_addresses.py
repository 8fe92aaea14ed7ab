# SPDX-License-Identifier: GPL-3.0-or-later
"""Wi-Fi device by device."""

import json

import numpy as np
import pytest
import savers
import wifi_oracle
from gnuradio import blocks, gr, ofdmsync
from harness import run, shown, source
from oracle import noise, shift, sinc_resample
from wifi_oracle import mac_header

A, B = "3c:a9:f4:12:00:7e", "00:1b:63:84:45:e6"
REAL = {"e8:de:27:90:6e:42", "98:5f:d3:c7:06:27"}  # the access point, which has TP-LINK's prefix, and a client


def addresses(samples):
    return [each.get("address") for each in ofdmsync.analyze(samples, by_address=True).frames]


@pytest.mark.parametrize(
    ("version", "rate"), [*(("a", n) for n in (1, 2, 4, 6)), *(("n", n) for n in range(8)), ("ac", 0), ("ac", 8)]
)
def test_every_rate_gives_the_sender(rng, version, rate):
    data = b"\x80\x0c\x00\x4e" * (version == "ac") + mac_header(A)
    sent = (
        wifi_oracle.legacy(rng, 12, rate, data)
        if version == "a"
        else wifi_oracle.later(rng, version, rate, 200, data=data)[0]
    )
    assert addresses(np.pad(sent, 400) + noise(rng, len(sent) + 800, 40)) == [A]


@pytest.mark.parametrize(
    ("control", "expected"), [(b"\xb4\0", A), (b"\x80\0", A), (b"\xd4\0", None), (b"\xc4\0", None), (b"\x89\0", None)]
)
def test_only_the_kinds_that_carry_one(rng, control, expected):
    sent = np.pad(wifi_oracle.legacy(rng, 12, 2, mac_header(A, control)), 400)
    assert addresses(sent + noise(rng, len(sent), 30)) == [expected]


def test_the_real_access_point(captures):
    """A frame of 8 symbols or more at 6 Mb/s, or as many bits at another rate, is longer than an acknowledgement."""
    named = long = 0
    for path in captures.folder.glob("cable-*.cs16"):
        frames = ofdmsync.analyze(path, samp_rate=20e6, by_address=True).frames
        assert {each["address"] for each in frames if "address" in each} == {"e8:de:27:90:6e:42"}
        bits = {"bpsk": 24, "qpsk": 48, "16qam": 96, "64qam": 192}
        carrying = [each for each in frames if each["symbols"] * bits[each["modulation"]] > 200]
        named, long = named + sum("address" in each for each in carrying), long + len(carrying)
    assert shown(f"share of {long} frames that are named", named / long) >= 0.9


def test_noise_and_bursts_never_give_a_false_one(captures, rng):
    found = []
    for name in ("cable-11a-6mbps", "cable-11a-48mbps", "cable-11a-24mbps", "cable-11n-7.2mbps", "air-11n-26mbps"):
        samples = np.tile(captures.samples(f"{name}.cs16"), 4)
        for snr_db in range(0, 26, 2):
            bursts = 1 + 5 * (rng.random(len(samples) // 50 + 1) < 0.02).repeat(50)[: len(samples)]
            heard = samples / samples.std() + noise(rng, len(samples), snr_db) * bursts ** (snr_db % 4 / 2)
            found += filter(None, addresses(heard))
    assert set(found) <= REAL and shown("addresses read in noise", len(found)) > 500


@pytest.fixture
def two_devices(rng):
    """The same CFO, 14 ppm at 5.2 GHz. One clock agrees with that, and one is 30 ppm off. Acknowledgements come too."""
    parts = []
    for _ in range(15):
        for sender, sfo, control in ((A, 14e-6, b"\x88\1"), (B, -30e-6, b"\x88\1"), (A, 14e-6, b"\xd4\0")):
            sent = wifi_oracle.legacy(rng, 60 if control[0] == 0x88 else 3, 2, mac_header(sender, control))
            parts.append(sinc_resample(np.pad(sent, 150), sfo, 16))
    samples = shift(np.concatenate(parts), 14e-6 * 5.2e9 / 312.5e3)
    return samples + noise(rng, len(samples), 25)


def test_two_devices_with_one_cfo(cli, tmp_path, two_devices):
    given = (
        "analyze",
        savers.raw(tmp_path / "a.cf32", two_devices, "<f4"),
        "--rate",
        "20M",
        "--freq",
        "5.2G",
        "--summary",
    )
    assert "address" not in cli(*given[:-1], "--json").out + cli(*given, "--json").out
    readings = {each["address"]: each for each in cli(*given, "--by-address", "--json").records}
    for address, sfo_ppm in ((A, 14), (B, -30)):
        assert readings[address]["sfo_ppm"] == pytest.approx(sfo_ppm, abs=3.5e6 * readings[address]["sfo_std"])
        assert readings[address]["frames"] == 15 and "verdict" not in json.dumps(readings)
    assert "no verdict" in cli(*given, "--by-address").out
    for ppm, verdicts in ((0, ("inside", "outside")), (5.9, ("too near to tell", "outside"))):
        rows = {line[:17]: line for line in cli(*given, "--by-address", "--ppm", ppm).out.splitlines()}
        assert rows[A].endswith(verdicts[0]) and rows[B].endswith(verdicts[1])

    top, meter = gr.top_block(), ofdmsync.offset_meter("wifi", 20e6, by_address=True, symbols=True)
    top.connect(source(two_devices, end=True), meter, blocks.null_sink(8))
    run(top)
    assert {each["address"] for each in meter.readings()} == {A, B}


def test_other_frames_are_refused(cli):
    cli("generate", "a.sigmf-meta", "--frames", 3)
    cli("analyze", "a.sigmf-meta", "--by-address").refused("Wi-Fi")
