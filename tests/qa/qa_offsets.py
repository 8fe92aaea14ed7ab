# SPDX-License-Identifier: GPL-3.0-or-later
"""For ctest: the blocks that measure and remove the offsets, with nothing but what the distribution packages."""

import time

import pmt
from gnuradio import blocks, gr, gr_unittest, ofdmsync


class qa_offsets(gr_unittest.TestCase):
    def test_the_offsets_of_the_channel_are_measured(self):
        top, store = gr.top_block(), blocks.message_debug()
        sync, tracker = ofdmsync.joint_ml_sync("qpsk64-sdr"), ofdmsync.offset_tracker("qpsk64-sdr", 100)
        channel = ofdmsync.channel_impairments(cfo=1.3, sfo=-40e-6, snr_db=25)
        top.connect(ofdmsync.preamble_generator("qpsk64-sdr", 10, 100), channel, sync, tracker, blocks.null_sink(8))
        top.msg_connect(tracker, "estimates", store, "store")
        top.start()
        deadline = time.monotonic() + 300  # the first run compiles the kernels
        while store.num_messages() < 5 and time.monotonic() < deadline:
            time.sleep(0.05)
        top.stop()
        top.wait()
        for number in range(5):
            record = pmt.to_python(store.get_message(number))
            self.assertAlmostEqual(record["cfo"], 1.3, delta=1e-3)
            self.assertAlmostEqual(record["sfo_ppm"], -40, delta=1)

    def test_the_corrector_leaves_nothing_for_the_meter(self):
        top, meter = gr.top_block(), ofdmsync.offset_meter("qpsk64-sdr")
        channel = ofdmsync.channel_impairments(cfo=1.3, sfo=-40e-6, snr_db=25)
        corrector = ofdmsync.offset_corrector("qpsk64-sdr", 1.3, -40e-6)
        top.connect(ofdmsync.preamble_generator("qpsk64-sdr", 300), channel, corrector, meter)
        top.run()
        (reading,) = meter.readings()
        self.assertAlmostEqual(reading["cfo"], 0, delta=1e-3)
        self.assertAlmostEqual(reading["sfo_ppm"], 0, delta=2)


if __name__ == "__main__":
    gr_unittest.run(qa_offsets)
