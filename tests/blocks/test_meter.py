# SPDX-License-Identifier: GPL-3.0-or-later
"""`offset_meter`, against `analyze` and the paper's three blocks."""

import os

import numpy as np
import pytest
from gnuradio import blocks, gr, ofdmsync
from harness import SDR, Inbox, close_to, column, run, source, tag, until, wait


def measure(samples, *arguments, tags=(), **options):
    top, meter = gr.top_block(), ofdmsync.offset_meter(*arguments, **options)
    top.connect(source(samples, tags), meter)
    readings, frames = Inbox(top, meter, "readings"), Inbox(top, meter, "frames")
    run(top)
    assert not meter.error
    return meter.readings(), readings.records(), frames.records()


def test_it_reads_a_real_recording_as_analyze_and_the_three_blocks_do(captures):
    samples = captures.samples("cable-11a-6mbps.cs16")
    expected = ofdmsync.analyze(samples, "wifi", 20e6)
    readings, _, frames = measure(samples, "wifi", 20e6)
    assert [each | {"offset_hz": 0} for each in readings] == [close_to(each, 1e-6) for each in expected.readings]
    assert len(frames) >= len(expected.frames) - 1 > 10  # the last may come after its receiver has ended
    for frame, theirs in zip(frames, expected.frames):
        assert {key: frame[key] for key in theirs} == close_to(theirs, 1e-6)

    top, sync, tracker = gr.top_block(), ofdmsync.joint_ml_sync("wifi", samp_rate=20e6), ofdmsync.offset_tracker("wifi")
    clock = ofdmsync.clock_estimator("wifi", 20e6)
    top.connect(source(samples, end=True), sync, tracker, blocks.null_sink(8))
    top.msg_connect(tracker, "estimates", clock, "estimates")
    run(top)
    assert clock.readings()[0]["sfo"] == pytest.approx(readings[0]["sfo"], abs=readings[0]["sfo_std"] / 2)


def test_a_slow_source_gets_ten_readings_a_second_and_no_wait_for_a_full_buffer(air):
    reader, writer = os.pipe()
    top, meter = gr.top_block(), ofdmsync.offset_meter(SDR, 1.024e6, frame_period="auto")
    top.connect(blocks.file_descriptor_source(8, reader), meter)
    inbox = Inbox(top, meter, "readings")
    top.start()
    for number, piece in enumerate(np.split(air[:1_024_000].astype(np.complex64), 100), 1):
        os.write(writer, piece.tobytes())
        until(lambda: meter.nitems_read(0) == number * len(piece))  # noqa: B023
    os.close(writer)
    wait(top)
    assert 9 <= len(inbox.records()) <= 12
    last = inbox.records()[-1]
    assert last["sfo_ppm"] == pytest.approx(30, abs=0.1) and last["snr_db"] == pytest.approx(18, abs=2)


def test_a_retune_starts_afresh_and_symbols_come_out_if_asked_for(air):
    tags = [tag(0, "rx_freq", 915e6), tag(60_000, "rx_freq", 868e6)]
    (reading,), _, frames = measure(air[:100_000], SDR, 1.024e6, tags=tags)
    assert reading["frames"] == pytest.approx(40, abs=1) and reading["cfo_ppm"] == pytest.approx(27e3 / 868, rel=1e-3)
    assert np.array_equal(column(frames, "center_freq") == 868e6, column(frames, "start") >= 60_000)

    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(source(air[:20_100], end=True), ofdmsync.offset_meter(SDR, symbols=True), sink)
    run(top)
    assert len(sink.data()) == 20 * 10 * 48 and np.mean(np.abs(np.array(sink.data()) ** 4 + 1)) < 0.7
