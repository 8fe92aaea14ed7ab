# SPDX-License-Identifier: GPL-3.0-or-later
"""`clock_estimator`, and `offset_corrector` driven by messages."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, ofdmsync
from harness import SDR, Inbox, column, find, run, send_last, shown, source, tag, wait
from hypothesis import example, given
from hypothesis import strategies as st
from oracle import Transmission, noise

TAPS = [0.7, 0.6j, -0.3]


def readings(records, **options):
    """Send messages through the block's port. Return what it sent on, and its last word on each transmitter."""
    top, clock = gr.top_block(), ofdmsync.clock_estimator(SDR, **{"samp_rate": 1e6} | options)
    inbox = Inbox(top, clock)
    send_last(clock, records)
    run(top)
    return inbox.records(), clock.readings()


def tracked(start, cfo, sfo, sfo_std=1e-6, **more):
    values = {"cfo": cfo, "cfo_std": 1e-3, "sfo": sfo, "sfo_std": sfo_std}
    return {"start": int(start), "locked": True} | {key: float(value) for key, value in values.items()} | more


def arrival(time, rng, **more):
    """A preamble's message at about 10 dB."""
    values = {"cfo": 0.2 + 4e-3 * rng.normal(), "cfo_std": 4e-3, "sfo": 4e-4 * rng.normal(), "sfo_std": 4e-4}
    return (
        {"start": round(time), "timing": time - round(time) + 0.016 * rng.normal(), "timing_std": 0.016} | values | more
    )


@pytest.fixture(scope="module")
def periodic():
    """1,000 frames, 1,000 samples apart, a tenth of them missing, at 10 dB."""
    rng = np.random.default_rng(2)
    sent = Transmission(SDR, 1000, 40, rng, missing=rng.choice(1000, 100, replace=False))
    samples, _ = sent.receive(cfo=1.7, sfo=-23.4e-6, taps=TAPS)
    return samples + noise(rng, len(samples), 10)


@pytest.mark.parametrize("period", [1000, "auto"])
def test_arrival_times_give_the_sfo_to_a_twentieth_of_a_ppm(periodic, period):
    top, sync, clock = gr.top_block(), ofdmsync.joint_ml_sync(SDR), ofdmsync.clock_estimator(SDR, 1.024e6, period)
    top.connect(source(periodic), sync, blocks.null_sink(8))
    top.msg_connect(sync, "estimates", clock, "estimates")
    run(top)
    (reading,) = clock.readings()
    assert (reading["frames"], reading["basis"]) == (900, "arrival times")
    assert shown("error from arrivals, ppm", abs(reading["sfo_ppm"] + 23.4)) < min(0.05, 4e6 * reading["sfo_std"])


@pytest.mark.parametrize("lost", [1, 3, 500, 1777])
def test_unannounced_drops_do_not_become_sfo(periodic, lost):
    cuts = np.arange(50_500, len(periodic) - 2000, 97_000)[:, None] + np.arange(lost)
    sent, _ = readings(find(np.delete(periodic, cuts.ravel()), SDR), frame_period=1000)
    assert np.all(np.abs(column(sent, "sfo") + 23.4e-6) < 5 * column(sent, "sfo_std"))
    assert sent[-1]["sfo_ppm"] == pytest.approx(-23.4, abs=0.2)


def test_it_follows_a_warm_up_of_10_ppm_a_minute(rng):
    seconds = np.arange(6000) * 0.01
    sfo = (5 + 10 * seconds / 60) * 1e-6
    times = 100 + np.cumsum(10_000 / (1 + sfo))
    kept = np.flatnonzero(rng.random(6000) > 0.1)
    sent, _ = readings([arrival(times[i], rng) for i in kept], frame_period=10_000)
    errors = (column(sent, "sfo") - sfo[kept])[300:]
    assert shown("largest error in a warm-up", np.abs(errors).max()) < 0.05e-6
    assert np.mean(np.abs(errors) < 1.96 * column(sent, "sfo_std")[300:]) > 0.9


def test_it_follows_drift_from_tracked_frames_too(rng):
    sfo = (5 + 10 * np.arange(3000) / 3000) * 1e-6
    sent, _ = readings([tracked(20_000 * i, 0.2, value + 1e-6 * rng.normal()) for i, value in enumerate(sfo)])
    assert np.abs(column(sent, "sfo") - sfo)[500:].max() < 0.3e-6


def test_estimates_are_weighed_by_their_uncertainty():
    _, (reading,) = readings([tracked(0, 0.2, 10e-6, 1e-6), tracked(1000, 0.2, 12e-6, 2e-6)])
    assert reading["sfo"] == pytest.approx((10 + 12 / 4) / 1.25 * 1e-6)
    assert reading["sfo_std"] == pytest.approx(1e-6 / np.sqrt(1.25), rel=1e-3)


def test_outliers_are_rejected(rng):
    records = [tracked(1000 * i, 0.2, 5e-6 + 1e-6 * rng.normal() + 300e-6 * (i % 10 == 7)) for i in range(200)]
    assert readings(records)[1][0]["sfo_ppm"] == pytest.approx(5, abs=0.3)


def test_transmitters_are_kept_apart():
    records = [tracked(1000 * i, *((0.2, 5e-6) if i % 3 else (0.25, -9e-6))) for i in range(90)]
    _, found = readings(records, center_freq=1e9)
    assert list(column(found, "frames")) == [60, 30]
    np.testing.assert_allclose(column(found, "sfo_ppm"), [5, -9])
    np.testing.assert_allclose(column(found, "cfo_ppm"), np.array([0.2, 0.25]) * 1e6 / 64 / 1e3)


def test_a_retune_or_an_overflow_does_not_become_sfo(rng):
    times = 100 + np.arange(900) * 1000 / (1 + 8e-6)
    records = [arrival(time, rng, center_freq=9e8) for time in times[:300]]
    records += [arrival(time - 0.06, rng, center_freq=9e8, gaps=1) for time in times[300:600]]
    records += [arrival(time + 0.3, rng, center_freq=9.1e8, gaps=1) for time in times[600:]]
    sent, (last,) = readings(records, frame_period=1000)
    assert sent[599]["sfo_ppm"] == pytest.approx(8, abs=0.08)
    assert last["frames"] == 300 and last["sfo_ppm"] == pytest.approx(8, abs=0.1)


def test_a_wrong_period_is_not_believed():
    records = []
    for i, time in enumerate(100 + np.arange(300) * 4000 / (1 + 8e-6)):
        records += [arrival(time, np.random.default_rng(i)), tracked(round(time), 0.2, 8e-6)]
    assert readings(records, frame_period=4001)[1][0]["sfo_ppm"] == pytest.approx(8, abs=0.1)


def test_grid_values_are_not_averaged(periodic):
    assert "sfo" not in readings(find(periodic[:50_000], SDR, method="kim-grid"))[1][0]


def corrected(samples, records, tags=()):
    top, corrector, sink = gr.top_block(), ofdmsync.offset_corrector(), blocks.vector_sink_c()
    top.connect(source(samples, tags), corrector, sink)
    for record in records:
        corrector._post(pmt.intern("estimates"), pmt.to_pmt(record))
    top.start()
    wait(top)
    return np.array(sink.data()), corrector


def test_the_corrector_ignores_what_is_too_uncertain():
    records = [tracked(0, 0.2, 7e-6), tracked(0, 0.3, 150e-6, 136e-6), tracked(0, 3, 1e-4, primary=False)]
    _, corrector = corrected(np.ones(100), [*records, {"cfo": 1.0, "cfo_std": 0.5}])
    assert (corrector.cfo(), corrector.sfo()) == (0.3, 7e-6)


def test_an_update_takes_effect_at_its_frame_with_no_jump():
    marks = [tag(offset, "frame_start", 0) for offset in (1000, 3000)]
    out, _ = corrected(np.ones(5000), [tracked(1000, 0.5, 0), tracked(3000, -1, 0)], marks)
    cfo = np.r_[0, np.zeros(1000), np.full(2000, 0.5), np.full(2000, -1)][: len(out)]
    np.testing.assert_allclose(out, np.exp(-2j * np.pi * np.cumsum(cfo) / 64), atol=1e-4)


def test_the_whole_chain_removes_both_offsets(rng):
    waveform = SDR.with_payload(50)
    samples, _ = Transmission(waveform, 120, 40, rng).receive(cfo=-1.9, sfo=75e-6, taps=TAPS)
    top, clock, corrector = gr.top_block(), ofdmsync.clock_estimator(SDR), ofdmsync.offset_corrector(SDR)
    syncs, trackers = ([make(waveform) for _ in "ab"] for make in (ofdmsync.joint_ml_sync, ofdmsync.offset_tracker))
    radio = source(samples + noise(rng, len(samples), 25)), blocks.throttle(8, 3e5)
    top.connect(*radio, syncs[0], trackers[0], blocks.null_sink(8))
    top.connect(syncs[0], corrector, syncs[1], trackers[1], blocks.null_sink(8))
    top.msg_connect(trackers[0], "estimates", clock, "estimates")
    top.msg_connect(clock, "estimates", corrector, "estimates")
    inbox = Inbox(top, trackers[1])
    top.start(2000)
    wait(top)
    late = inbox.records()[-30:]
    assert np.abs(column(late, "cfo")).max() < 0.002 and abs(column(late, "sfo_ppm").mean()) < 1


@pytest.mark.parametrize("place", [0, 4, 7])
@pytest.mark.parametrize("with_payloads", [False, True])
def test_one_odd_preamble_founds_no_transmitter(rng, place, with_payloads):
    records = []
    for i in range(8):
        records.append(arrival(1000.0 * i, rng, cfo=0.2 + 0.06 * (i == place), cfo_std=1e-3))
        records += [tracked(1000 * i, 0.2, 0)] * with_payloads
    (reading,) = readings(records)[1]
    assert reading["frames"] == 8 and reading["cfo"] == pytest.approx(0.2, abs=1e-3)


@given(
    cfos=st.lists(st.floats(0, 0.005), min_size=2, max_size=9),
    spacing=st.integers(200, 10**6),
    rate=st.sampled_from([None, 2e7]),
)
@example(cfos=[0.0002, 0.0003, 0.001, 0.002, 0.003, 0.0044, 0.0045, 0.0045], spacing=40_900, rate=None)
def test_a_combined_cfo_lies_among_its_frames(cfos, spacing, rate):
    records = [
        {"start": spacing * i, "cfo": cfo, "cfo_std": 4e-4, "timing": 0.0, "timing_std": 0.1}
        for i, cfo in enumerate(cfos)
    ]
    assert min(cfos) <= readings(records, samp_rate=rate)[1][0]["cfo"] <= max(cfos)


@pytest.mark.parametrize(
    ("period", "with_payloads", "is_found"),
    [(1000, False, True), (6400, False, True), (90_000, False, False), (90_000, True, True), (1000.5, True, False)],
)
def test_an_automatic_period_is_found_or_says_why_not(rng, period, with_payloads, is_found):
    records = []
    for time in 100 + np.arange(60) * period / (1 + 8e-6):
        records += [arrival(time, rng, sfo=8e-6, sfo_std=4e-5), *[tracked(round(time), 0.2, 8e-6)] * with_payloads]
    (reading,) = readings(records, frame_period="auto")[1]
    assert (reading["basis"] == "arrival times") == is_found == ("period_unused" not in reading)
    assert abs(reading["sfo"] - 8e-6) < 4 * reading["sfo_std"]
