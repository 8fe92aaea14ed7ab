# SPDX-License-Identifier: GPL-3.0-or-later
"""`mse_probe` and `estimate_stream`."""

import csv

import numpy as np
import pytest
from gnuradio import blocks, gr, ofdmsync
from harness import QPSK64, Inbox, run, send_last, source, tag
from oracle import Transmission, decibels, noise


def test_the_probe_scores_and_counts_missed_and_false_frames(tmp_path):
    truths = [tag(at, key, value) for at in (100, 400, 700) for key, value in (("cfo_true", 0.2), ("sfo_true", 1e-4))]
    truths += [tag(at, "snr_true", 20.0) for at in (100, 400, 700)]
    found = [(101, 0.21, 2e-4), (550, 3.0, 0.0), (698, 0.17, 1e-4)]
    marks = [tag(at, key, value) for at, *values in found for key, value in zip(("cfo_est", "sfo_est"), values)]
    top, probe = gr.top_block(), ofdmsync.mse_probe(label="mine", csv_path=str(tmp_path / "mse.csv"))
    top.connect(source(np.zeros(1000), truths + marks), probe)
    run(top)
    expected = {"snr_db": 20, "frames": 2, "missed": 1, "cfo_mse": (0.01**2 + 0.03**2) / 2, "sfo_mse": 0.5e-8}
    assert probe.results() == [pytest.approx(expected)] and probe.false_frames() == 1
    row, *bounds = csv.DictReader((tmp_path / "mse.csv").read_text().splitlines())
    assert (row["method"], float(row["cfo_mse"]), row["trials"], row["missed"]) == ("mine", 5e-4, "3", "1")
    assert [bound["method"] for bound in bounds] == ["crb-paper", "crb-unknown-channel"]


def test_without_truth_it_shows_the_variance_against_the_bound(rng):
    samples, _ = Transmission(QPSK64, 1500, 40, rng).receive(cfo=1.4, sfo=2e-5)
    top, sync, probe = gr.top_block(), ofdmsync.joint_ml_sync(), ofdmsync.mse_probe(snr_points=[10, 20, 30])
    top.connect(source(samples + noise(rng, len(samples), 20)), sync, probe)
    top.msg_connect(sync, "estimates", probe, "estimates")
    inbox = Inbox(top, probe, "curves")
    run(top)
    curves = inbox.records()[-1]
    closed_form = decibels(1 / (100 * 64 * (2 * np.pi * 80 / 64) ** 2))
    assert curves["cfo_bound_db"][1] == pytest.approx(closed_form, abs=0.05)
    for key in ("cfo", "sfo"):
        assert curves[f"{key}_mse_db"][1] == pytest.approx(curves[f"{key}_bound_db"][1], abs=0.7)
        assert np.isnan(curves[f"{key}_mse_db"][[0, 2]]).all()


@pytest.mark.parametrize(
    ("vlen", "first", "second"), [(1, [1, 2, 3], [10, 10, 30]), (2, [1, 1, 1, 2, 2, 3], [10, 10, 10, 10, 10, 30])]
)
def test_estimate_stream_turns_keys_into_floats(vlen, first, second):
    top, block = gr.top_block(), ofdmsync.estimate_stream(["cfo", "sfo_ppm"], vlen)
    sinks = [blocks.vector_sink_f(vlen) for _ in range(2)]
    for port, sink in enumerate(sinks):
        top.connect((block, port), sink)
    send_last(block, [{"cfo": 1.0, "sfo_ppm": 10.0}, {"locked": False}, {"cfo": 2.0}, {"cfo": 3.0, "sfo_ppm": 30.0}])
    run(top)
    assert [list(sink.data()) for sink in sinks] == [first, second]


def test_estimate_stream_sends_nothing_that_would_blank_a_qt_sink():
    top, block, sink = gr.top_block(), ofdmsync.estimate_stream(["curve"], 3, 100), blocks.vector_sink_f(3)
    top.connect(block, sink)
    send_last(block, [{"curve": np.array([-40, np.nan, np.inf], np.float32)}])
    run(top)
    assert np.isfinite(sink.data()).all() and list(sink.data()[-3:]) == [-40, 0, 0] and len(sink.data()) % 6 == 0


@pytest.mark.parametrize("update_rate", [0, 50])
def test_estimate_stream_ends_with_a_finite_flowgraph(update_rate):
    top, sync, sink = gr.top_block(), ofdmsync.joint_ml_sync(), blocks.vector_sink_f()
    block = ofdmsync.estimate_stream(["frame"], update_rate=update_rate)
    top.connect(ofdmsync.preamble_generator(frames=300), sync, blocks.null_sink(8))
    top.msg_connect(sync, "estimates", block, "estimates")
    top.connect(block, sink)
    run(top)
    assert sink.data()[-1] == 299 and (update_rate or list(sink.data()) == list(range(300)))


def test_a_label_stays_text_in_a_spreadsheet(tmp_path):
    from gnuradio.ofdmsync.io.mse_table import table_rows, write_rows
    from gnuradio.ofdmsync.paper.scoring import Score

    write_rows(tmp_path / "a.csv", table_rows({(-5.0, label): Score() for label in ("=1+1", "@x", "kim")}))
    assert [line.split(",")[:2] for line in (tmp_path / "a.csv").read_text().splitlines()[1:]] == [
        ["-5", "'=1+1"],
        ["-5", "'@x"],
        ["-5", "kim"],
    ]
