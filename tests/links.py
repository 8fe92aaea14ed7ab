# SPDX-License-Identifier: GPL-3.0-or-later
"""Random links with no preset, from a transmitter written here and from GNU Radio's own, and signals that are no OFDM.

Run as a program, it scores many: links.py own|stock|other DRAWS [FIRST SEED].
"""

import sys
from typing import NamedTuple

import numpy as np
import scipy.signal
from gnuradio import ofdmsync
from oracle import constellation, narrowband, noise, polarity, shift, sinc_resample

NEEDED_DB = {"bpsk": 15, "qpsk": 15, "16qam": 21, "64qam": 27}


class Drawn(NamedTuple):
    samples: np.ndarray
    waveform: object
    cfo: float
    sfo: float
    told: str


def own_frames(rng, size, prefix, half, modulation):
    """Return 20 frames, and their waveform."""
    k, kind = np.r_[-half:0, 1 : half + 1], rng.choice(["twice", "shared", "schmidl-cox"])
    second = constellation(rng, rng.choice(["bpsk", "qpsk"]), len(k))
    first = (
        constellation(rng, "qpsk", len(k)) * (k % 2 == rng.integers(2)) * 2**0.5 if kind == "schmidl-cox" else second
    )
    pilots = k[np.abs(k) % rng.choice([6, 8, 12]) == 3] if rng.random() < 0.85 else k[:0]
    values, signs = (
        constellation(rng, "bpsk", len(pilots)),
        [np.ones(127), polarity(127), np.tile([1, -1], 64)][rng.integers(3)],
    )
    longest = int(np.clip(30_000 // size, 8, 40))
    lengths = (
        rng.integers(longest // 2, longest + 1, 20) if rng.random() < 0.5 else np.full(20, rng.integers(6, longest + 1))
    )
    pause, parts = rng.choice([0, 3, 10]) * size, []
    for length in lengths:
        grid = np.zeros((length + 2, size), complex)
        grid[:, k] = [first, second, *constellation(rng, modulation, (length, len(k)))]
        grid[2:, pilots] = np.outer(signs[:length], values)
        symbols = np.fft.ifft(grid)[:, np.arange(-prefix, size)] * size / len(k) ** 0.5
        if kind == "shared":
            symbols[:2] = symbols[1, prefix:][np.arange(-2 * prefix, 2 * size) % size].reshape(2, -1)
        parts += [symbols.ravel(), np.zeros(rng.integers(pause // 3, pause + 1))]
    waveform = ofdmsync.Waveform(
        *(size, prefix, k, second, pilots, values, "unknown" if np.ptp(lengths) else int(lengths[0]), modulation),
        shared_prefix=bool(kind == "shared"),
        pilot_polarity=signs,
        first_training=first if kind == "schmidl-cox" else None,
    )
    return (
        np.concatenate(parts),
        waveform,
        f"{kind}, {len(pilots)} pilots, {lengths.min()} to {lengths.max()} symbols, pause {pause}",
    )


def stock_frames(rng, size, prefix, half):
    from gnuradio import blocks, digital, gr
    from harness import run

    k = np.r_[-half:0, 1 : half + 1]
    pilots = k[np.abs(k) % max(6, half // 2) == 3]
    rows = np.outer([np.ones(1), polarity(127)][rng.integers(2)], constellation(rng, "bpsk", len(pilots)).real)
    arguments = {
        "fft_len": size,
        "cp_len": prefix,
        "occupied_carriers": (np.setdiff1d(k, pilots).tolist(),),
        "pilot_carriers": (pilots.tolist(),),
        "pilot_symbols": rows.tolist(),
        "bps_header": int(rng.integers(1, 3)),
        "bps_payload": int(rng.integers(1, 3)),
        "scramble_bits": bool(rng.integers(2)),
    }
    length = int(
        min(rng.integers(7, min(24, 4000 // (size + prefix) - 3)) * (len(k) - len(pilots)), 1900)
        * arguments["bps_payload"]
        // 8
    )
    top, sink = gr.top_block(), blocks.vector_sink_c()
    source = blocks.vector_source_b(rng.integers(256, size=20 * length).tolist())
    top.connect(
        source, blocks.stream_to_tagged_stream(1, 1, length, "packet_length"), digital.ofdm_tx(**arguments), sink
    )
    run(top)
    frames = np.array(sink.data()).reshape(20, -1)
    pause = rng.choice([0, 5]) * size
    samples = np.concatenate([np.pad(each, (0, rng.integers(pause + 1))) for each in frames / frames.std()])
    told = f"{length} bytes, {arguments['bps_header']} and {arguments['bps_payload']} bits, pause {pause}"
    return samples, ofdmsync.Waveform.from_ofdm_tx(**arguments), told


def draw(family, seed):
    rng = np.random.default_rng([seed, family == "own"])
    size = int(
        rng.choice([16, 32, 48, 64, 64, 128, 256, 512, 1024, 2048] if family == "own" else [32, 64, 64, 96, 128, 256])
    )
    prefix, half = max(4, size // int(rng.choice([4, 8, 16]))), max(5, int(size * rng.uniform(0.25, 0.41)))
    modulation = str(rng.choice(list(NEEDED_DB))) if family == "own" else "qpsk"
    sent, waveform, told = (
        own_frames(rng, size, prefix, half, modulation) if family == "own" else stock_frames(rng, size, prefix, half)
    )
    delays = rng.integers(1, prefix // 2 + 1, rng.integers(4))
    taps = np.bincount(np.r_[0, delays], minlength=1) * 0j
    np.add.at(taps, np.r_[0, delays], np.r_[1, 0.35 * noise(rng, len(delays))])
    cfo, sfo = rng.uniform(-1, 1) * min(3.5, size / 2 - half - 1), rng.uniform(-80e-6, 80e-6)
    heard = sinc_resample(np.convolve(np.pad(sent, 3 * size), taps / np.linalg.norm(taps)), sfo, 12)
    snr_db = NEEDED_DB[modulation] + rng.uniform(0, 10)
    samples = shift(heard, cfo * (1 + sfo), size) + noise(rng, len(heard), snr_db)
    told = f"N {size}+{prefix}, ±{half}, {modulation}, {told}, {snr_db:.0f} dB, echoes at {delays}"
    return Drawn(samples.astype(np.complex64), waveform, cfo, sfo, told)


def score(family, seed):
    """Return the SFO's error in its deviations, and that deviation over the true waveform's; NaN if unlearnt."""
    link = draw(family, seed)
    try:
        result = ofdmsync.analyze(link.samples)
        reading = result.readings[0]
        problem = "" if "payloads" in reading["basis"] and reading["frames"] >= 16 else f"{reading}"
    except (ValueError, IndexError) as error:
        problem = repr(error)
    if problem:
        print(f"{seed}: not learnt: {problem} ({link.told})")
        return np.nan, np.nan
    known = ofdmsync.analyze(link.samples, link.waveform).readings[0]
    error, ratio = abs(reading["sfo"] - link.sfo) / reading["sfo_std"], reading["sfo_std"] / known["sfo_std"]
    if abs(reading["cfo"] - link.cfo) > 0.01 + 5 * reading["cfo_std"] and "may be off" not in " ".join(result.notes):
        error = np.inf
    if error > 3 or ratio > 1.5:
        print(
            f"{seed}: {error:.1f} deviations off, {ratio:.2f} times as loose, "
            f"{result.waveform.modulation} ({link.told})"
        )
    return error, ratio


def other_signal(seed):
    """Return noise, tones, FM, FSK or single-carrier QAM, steady or in bursts, and often looped."""
    rng = np.random.default_rng(seed)
    count, kind = (
        int(rng.choice([300, 1000, 4096, 60_000])),
        rng.choice(["noise", "tones", "gfsk", "fm", "dmr", "qam", "framed"]),
    )
    if kind == "noise":
        x = scipy.signal.lfilter(scipy.signal.firwin(41, rng.uniform(0.05, 0.9)), 1, noise(rng, count))
    elif kind == "tones":
        x = np.exp(2j * np.pi * np.outer(np.arange(count), rng.uniform(-0.4, 0.4, rng.integers(1, 9)))).sum(axis=1)
    elif kind in ("qam", "framed"):
        points = constellation(rng, rng.choice(list(NEEDED_DB)), count)
        if kind == "framed":  # a sync word, twice, before each packet
            period, word = rng.integers(80, 290), np.tile(points[: rng.integers(8, 32)], 2)
            points[: count // period * period].reshape(-1, period)[:, : len(word)] = word
        x = scipy.signal.resample_poly(points, rng.choice([2, 4, 7]), 1)[:count]
    else:
        x = narrowband(rng, kind, count)
    x = np.resize(np.pad(x / x.std(), (0, rng.choice([0, 0, 200, count]))), 120_000)
    return (shift(x, rng.uniform(-0.2, 0.2), 1) + noise(rng, len(x), rng.uniform(0, 40))).astype(
        np.complex64
    ), f"{kind} of {count}"


if __name__ == "__main__":
    first = int(sys.argv[3]) if sys.argv[3:] else 0
    seeds = range(first, first + int(sys.argv[2]))
    if sys.argv[1] == "other":
        wrong = [
            (seed, told)
            for seed in seeds
            for x, told in [other_signal(seed)]
            if any(s["useful_s"] for s in ofdmsync.identify(x, 1e6))
        ]
        print(f"{len(wrong)} of {len(seeds)} are called OFDM: {wrong}")
    else:
        errors, ratios = np.array([score(sys.argv[1], seed) for seed in seeds]).T
        print(
            f"{np.isfinite(ratios).sum()} of {len(seeds)} learnt; beyond 3 and 5 deviations: "
            f"{sum(errors > 3)} and {sum(errors > 5)};"
        )
        print(
            f"deviation over the true waveform's: median {np.nanmedian(ratios):.2f}, above 1.5 in {sum(ratios > 1.5)}"
        )
