# SPDX-License-Identifier: GPL-3.0-or-later
"""GNU Radio's own `ofdm_tx`, and the estimator for two symbols that differ."""

import numpy as np
import pytest
import scipy.optimize
import yaml
from gnuradio import blocks, digital, gr, ofdmsync
from gnuradio.ofdmsync import Waveform
from harness import column, coverage, pair, run, shown, tag, through
from oracle import noise, rayleigh, shift, sinc_resample

STOCK = Waveform.preset("gr-ofdm")


def stock_packets(rng, lengths, **arguments):
    """Return each packet's samples, scaled so that the sync words have about unit power."""
    top, sink, marks = gr.top_block(), blocks.vector_sink_c(), np.cumsum([0, *lengths])
    tags = [tag(at, "packet_length", int(length)) for at, length in zip(marks, lengths)]
    source = blocks.vector_source_b(rng.integers(256, size=marks[-1]).tolist(), False, 1, tags)
    top.connect(source, digital.ofdm_tx(**arguments), sink)
    run(top)
    starts = sorted(each.offset for each in sink.tags() if str(each.key) == "packet_length")
    assert len(starts) == len(lengths)
    samples = np.array(sink.data(), complex)
    return np.split(samples / np.sqrt(np.mean(np.abs(samples[16:128]) ** 2)), starts[1:])


@pytest.mark.parametrize("gap", [0, 300])
def test_stock_packets_of_any_length_and_modulation_are_tracked(rng, gap):
    frames, truths, sent = [], [], 0
    packets = [stock_packets(rng, rng.integers(1, 180, 200), bps_payload=bits) for bits in (1, 2, 3)]
    for group in range(60):
        cfo, sfo, chosen = rng.uniform(-4, 4), rng.uniform(-100e-6, 100e-6), packets[group % 3][group // 3 * 10 :][:10]
        faded = [np.convolve(np.pad(each, (0, gap)), taps) for each, taps in zip(chosen, rayleigh(rng, 10))]
        starts, samples = 200 + np.cumsum([0, *(len(each) - 4 for each in faded)]), np.zeros(40_000, complex)
        for start, each in zip(starts, faded):
            samples[start : start + len(each)] += each
        samples = shift(sinc_resample(samples[: starts[-1] + 400], sfo, 24), cfo * (1 + sfo))
        found, numbers, false = pair(
            ofdmsync.analyze(samples + noise(rng, len(samples), 20), STOCK).frames, starts[:-1] + 18
        )
        assert not false
        for frame, number in zip(found, numbers):
            if "symbols" in frame:
                assert frame["symbols"] == len(chosen[number]) // 80 - 3
                frames, truths = [*frames, frame], [*truths, (cfo, sfo)]
        sent += 10
    assert shown(f"stock packets tracked, gap {gap}", len(frames) / sent) >= 0.99
    for key, truth in zip(("cfo", "sfo"), np.transpose(truths)):
        for name in (key, f"tracked_{key}"):
            assert 0.92 <= shown(f"their {name} covered", coverage(frames, name, truth)) <= 0.98


_WORDS = np.zeros((2, 64))
_WORDS[0, 7:59:2], _WORDS[1, 6:59] = (
    np.random.default_rng(3).choice([-(2**0.5), 2**0.5], 26),
    np.random.default_rng(4).choice([-1, 1], 53),
)
_WORDS[1, 32] = 0
SETTINGS = {
    "own words, constant pilots": {
        "pilot_symbols": [[1, 1, 1, -1]],
        "sync_word1": _WORDS[0].tolist(),
        "sync_word2": _WORDS[1].tolist(),
        "bps_payload": 2,
    },
    "scrambled, QPSK header, rolloff": {"scramble_bits": True, "bps_header": 2, "bps_payload": 3, "rolloff": 4},
    "128 points": {
        "fft_len": 128,
        "cp_len": 32,
        "occupied_carriers": [[k for k in range(-40, 41) if k % 15]],
        "pilot_carriers": [[-30, -15, 15, 30]],
    },
    "moving pilots": {
        "occupied_carriers": [
            [k for k in range(-24, 25) if k and k not in row] for row in ([-20, -5, 10], [-10, 5, 20])
        ],
        "pilot_carriers": [[-20, -5, 10], [-10, 5, 20]],
        "pilot_symbols": [[1, -1, 1], [-1, -1, 1]],
    },
}


@pytest.mark.parametrize("name", SETTINGS)
def test_the_blocks_own_arguments_describe_it(rng, tmp_path, name):
    (tmp_path / "link.yaml").write_text(yaml.safe_dump({"ofdm_tx": SETTINGS[name]}))
    waveform = Waveform.from_ofdm_tx(**SETTINGS[name])
    assert ofdmsync.load_waveform(tmp_path / "link.yaml") == waveform
    samples = np.pad(np.concatenate(stock_packets(rng, [96, 20, 150] * 5, **SETTINGS[name])), 300)
    samples = shift(sinc_resample(samples, -70e-6), 2.4)
    result = ofdmsync.analyze(samples + noise(rng, len(samples), 28) + 0.3, waveform)
    (reading,) = result.readings
    assert len(column(result.frames, "symbols")) == 15 and column(result.frames, "evm_db").max() < -20
    assert abs(reading["sfo"] + 70e-6) < 4 * reading["sfo_std"] < 6e-6


def test_the_stock_receiver_reads_our_headers():
    top, sink = gr.top_block(), blocks.message_debug()
    sent = through(ofdmsync.preamble_generator(STOCK, 3, 5, gap=200)).samples
    header = np.fft.fftshift(np.fft.fft(sent[2 * 840 + 176 :][:64]))[
        32 + np.setdiff1d(STOCK.carriers, STOCK.pilot_carriers)
    ]
    parser = digital.packet_headerparser_b(digital.packet_header_default(48, "length", "number").base())
    top.connect(blocks.vector_source_b((header.real > 0).astype(int).tolist()), parser)
    top.msg_connect(parser, "header_data", sink, "store")
    run(top)
    assert "(length . 30)" in str(sink.get_message(0)) and "(number . 2)" in str(sink.get_message(0))


@pytest.mark.parametrize("first", ["comb", "full"])
def test_the_estimate_minimises_the_likelihood_for_two_symbols_that_differ(rng, first):
    waveform = (
        STOCK if first == "comb" else Waveform(64, 16, range(-26, 27), first_training=np.exp(6j * rng.random(53)))
    )
    k, sent = waveform.carriers, np.array([waveform.first_training, waveform.training])
    n = np.arange(160) - 16
    waves = np.exp(2j * np.pi * np.outer(n * (1 + 2e-4) - 80 * (n >= 64), k) / 64) * sent[(n >= 64).astype(int)]
    rows = shift(waves @ np.fft.fft([1, 0.4j, -0.2], 64)[k] / 7.2, 1.37 * (1 + 2e-4)) + noise(rng, (400, 160), 25)
    found = ofdmsync.estimate(rows, waveform)
    bound = ofdmsync.crb_unknown_channel(waveform, [1, 0.4j, -0.2], 25)
    assert np.mean((found.cfo - 1.37) ** 2) == pytest.approx(bound.cfo, rel=0.3)
    assert np.mean((found.sfo - 2e-4) ** 2) == pytest.approx(bound.sfo, rel=0.3)

    spectra = np.fft.fft(shift(rows[0], -found.cfo[0]).reshape(2, 80)[:, 16:])[:, k]

    def cost(offsets):
        turned = spectra * np.exp(-2j * np.pi * 1.25 * np.outer([0, 1], offsets[0] + k * offsets[1] / 100))
        channel = np.sum(turned * sent.conj(), axis=0) / np.sum(np.abs(sent) ** 2, axis=0)
        return np.sum(np.abs(turned - channel * sent) ** 2)

    best = scipy.optimize.minimize(cost, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7}).x[1] / 100
    assert found.sfo[0] == pytest.approx(best, abs=0.2 * found.sfo_std[0])


def test_a_first_symbol_on_all_carriers_is_found_in_a_stream(rng):
    waveform = Waveform(
        64, 16, range(-26, 27), None, (-20, 20), payload_symbols=6, first_training=np.exp(6j * rng.random(53))
    )
    channel = ofdmsync.channel_impairments(waveform, -2.6, 40e-6, 20, [1, 0.4j])
    found = ofdmsync.analyze(
        through(ofdmsync.preamble_generator(waveform, 50, gap=13), channel).samples, waveform
    ).frames
    np.testing.assert_allclose(column(found, "tracked_cfo"), np.full(50, -2.6), atol=0.002)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({"sync_word2": ()}, "both sync words"),
        ({"occupied_carriers": [range(1, 6), []]}, "occupied_carriers"),
        ({"cp_length": 8}, "cp_len"),
    ],
)
def test_what_cannot_be_measured_is_refused(arguments, word):
    with pytest.raises(ValueError, match=word):
        Waveform.from_ofdm_tx(**arguments)
