"""The command `calibrate`, the block, and a scan through the real driver."""

import json
import sys

import matplotlib.image
import numpy as np
import pmt
import pytest
import savers
import scipy.signal
from gnuradio import blocks, gr, ofdmsync
from harness import PROGRAM, ROOT, SECONDS, Inbox, column, execute, run, running, shown, source
from oracle import heard_by_crystal, noise


@pytest.fixture
def generated(cli):
    assert (
        cli("generate", "air.sigmf-meta", "--signal", "lte", "--ppm", 29.7, "--duration", 0.4, "--snr", 5).status == 0
    )
    return "air.sigmf-meta"


def test_a_newcomer_calibrates_what_generate_makes(cli, generated, tmp_path):
    out = cli("calibrate", generated, "--plot", "drift.png").out
    assert "LTE cell 101" in out and "Correction +29.70" in out.replace("29.69", "29.70") and "rtl_sdr  -p 30\n" in out
    assert matplotlib.image.imread(tmp_path / "drift.png").std() > 0.05
    cli("analyze", generated).refused("calibrate")


def test_a_correction_leaves_nothing(cli, generated):
    (result,) = cli("calibrate", generated, "--ppm", 29.7, "--json").records
    assert abs(result["ppm_correction"]) < 0.03 and abs(result["stations"][0]["cfo_hz"]) < 10
    assert result["basis"] == "cfo and sfo" and result["ppm_total"] == pytest.approx(29.7, abs=0.03)


def test_a_wrong_frequency_is_named_and_does_no_harm(cli, generated, tmp_path):
    samples = np.fromfile(tmp_path / "air.sigmf-data", np.complex64)
    savers.raw(tmp_path / "off.cf32", samples * np.exp(-2j * np.pi * 100e3 / 1.92e6 * np.arange(len(samples))), "<f4")
    out = cli("calibrate", "off.cf32", "--rate", "1.92M", "--freq", "806.1M").out
    assert "-100.0 kHz" in out and "-p 30\n" in out


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("", "give --rate"),
        ("--rate 2.048M", "the rate is 1.92"),
        ("--rate 1.92M --swap-iq", "swapped"),
        ("--rate 1.92M --signal dab", "--signal"),
    ],
)
def test_a_mistake_is_named(cli, generated, options, word):
    cli("calibrate", "air.sigmf-data", "--format", "cf32", *options.split()).refused(word)


def test_no_station_is_a_failure_with_no_number(cli, tmp_path, rng):
    outcome = cli("calibrate", savers.raw(tmp_path / "a.cf32", noise(rng, 200_000), "<f4"), "--rate", "1.92M", "--json")
    outcome.refused("no station")
    assert json.loads(outcome.out)["ppm_correction"] is None
    cli("calibrate", savers.raw(tmp_path / "b.cf32", noise(rng, 20_000), "<f4"), "--rate", "1.92M").refused(
        "at least 40"
    )


def test_watch_follows_a_warm_up(cli, stations, tmp_path, rng):
    """The crystal speeds up by 12 ppm a minute."""
    sent = np.tile(stations.samples("lte-clean.cs8"), 8)
    seconds = np.arange(len(sent) - 500) / 1.92e6
    late = 10e-6 * seconds + 0.1e-6 * seconds**2
    samples = np.interp((seconds - late) * 7.68e6, np.arange(4 * len(sent)), scipy.signal.resample_poly(sent, 4, 1))
    savers.raw(tmp_path / "a.cf32", samples * np.exp(-2j * np.pi * 806e6 * late) + noise(rng, len(samples), 5), "<f4")
    lines = cli("calibrate", "a.cf32", "--rate", "1.92M", "--freq", "806M", "--watch", "--json").records[:-1]
    truth = 10 + 0.2 * column(lines, "seconds")
    assert len(lines) == 3 and np.all(np.abs(column(lines, "ppm_correction") - truth) < 0.15), lines


def test_the_blocks_readings_drive_the_corrector(stations, rng):
    samples = heard_by_crystal(stations.samples("lte-clean.cs8"), 1.92e6, 806e6, -41) + noise(rng, 1, 10)
    top, calibrator, corrector = gr.top_block(), ofdmsync.air_calibrator(1.92e6, 806e6), ofdmsync.offset_corrector()
    top.connect(source(samples, end=True), calibrator)
    inbox = Inbox(top, calibrator)
    run(top)
    assert calibrator.reading()["ppm_correction"] == pytest.approx(-41, abs=0.02)
    assert inbox.records()[-1]["station"] == 301
    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(source(samples, end=True), corrector, sink)
    corrector._post(pmt.intern("estimates"), pmt.to_pmt(inbox.records()[-1]))
    run(top)
    (left,) = ofdmsync.calibrate(np.array(sink.data()), 1.92e6).stations
    assert abs(left["sfo_ppm"]) < 0.03 and abs(left["cfo_hz"]) < 5


@pytest.fixture
def band(isolated, stations, tmp_path):
    """Run `calibrate` against a band with one station. Return the outcome, the truth and the seconds of signal."""

    def call(name, megahertz, delay, *options):
        sent = stations.samples(name)[: 983_040 if "dab" in name else None]
        nominal = round(len(sent) * (1.92 / 2.048 if "dab" in name else 1))
        np.save(tmp_path / "station.npy", scipy.signal.resample(sent, nominal + 55))  # a whole number, so that it loops
        ppm, script = 55e6 / nominal, ROOT / "tests/io/radios/band_server.py"
        with running(*isolated, sys.executable, script, tmp_path / "station.npy", megahertz, ppm, delay) as server:
            address = f"rtl_tcp:127.0.0.1:{int(server.stdout.readline())}"
            outcome = execute(*isolated, *PROGRAM, "calibrate", "--source", address, "--json", *options)
            return outcome, ppm, float(server.communicate(timeout=SECONDS)[0])

    return call


@pytest.mark.parametrize(
    ("name", "megahertz", "delay", "options"),
    [
        ("lte-clean.cs8", 942.7, 0.02, []),
        ("dab-clean.cs8", 222.064, 0.02, []),
        ("lte-clean.cs8", 811.3, 0.15, ["--band", "b20"]),
    ],
)
def test_a_scan_finds_the_station(band, name, megahertz, delay, options):
    outcome, ppm, seconds = band(name, megahertz, delay, *options)
    (result,) = outcome.records
    assert result["ppm_correction"] == pytest.approx(ppm, abs=0.3) and result["ppm_correction_std"] <= 0.1
    assert result["frequency"] == pytest.approx(megahertz * 1e6, abs=1) and result["basis"] == "cfo and sfo"
    shown(f"seconds of signal to find {megahertz} MHz", seconds)  # which a busy machine stretches


def test_a_radio_on_a_given_frequency_with_a_correction(band):
    outcome, ppm, _ = band("lte-clean.cs8", 806, 0.02, "--freq", "806M", "--ppm", 57)
    assert outcome.records[0]["ppm_correction"] == pytest.approx(ppm - 57, abs=0.2)
    assert outcome.records[0]["basis"] == "cfo and sfo"


def test_an_empty_band_says_what_was_tried(band):
    band("lte-clean.cs8", 806, 0.02, "--band", "930M:936M")[0].refused("swept the range (930 to 936 MHz)", "antenna")
