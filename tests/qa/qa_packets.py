# SPDX-License-Identifier: GPL-3.0-or-later
"""For ctest: packets from GNU Radio's transmitter and from ours, through GNU Radio's channel, to our receiver."""

from gnuradio import blocks, channels, digital, gr, gr_unittest, ofdmsync


class qa_packets(gr_unittest.TestCase):
    def check(self, transmitter):
        top, sink, data = gr.top_block(), blocks.vector_sink_b(), list(range(100)) * 21
        packets = blocks.stream_to_tagged_stream(1, 1, 100, "packet_length")
        channel = channels.channel_model(0.3, 5.3 / 64, 1 + 50e-6, [1, 0.3j])
        top.connect(blocks.vector_source_b(data), packets, transmitter, channel, ofdmsync.ofdm_rx(bps_payload=2), sink)
        top.run()
        self.assertEqual(list(sink.data())[:2000], data[:2000])  # the channel keeps the last packet's end

    def test_from_the_stock_transmitter(self):
        self.check(digital.ofdm_tx(bps_payload=2))

    def test_from_ours(self):
        self.check(ofdmsync.ofdm_tx(bps_payload=2))


if __name__ == "__main__":
    gr_unittest.run(qa_packets)
