# SPDX-License-Identifier: GPL-3.0-or-later
"""Television from GNU Radio's own DVB-T and DVB-T2 transmitters."""

import numpy as np
import scipy.signal
from gnuradio import blocks, digital, dtv, gr
from harness import run
from oracle import shift

RATE = 64e6 / 7
GUARDS = ["1/128", "1/32", "1/16", "19/256", "1/8", "19/128", "1/4"]
# A pilot pattern that DVB-T2 allows with each guard; 0 where it does not allow the guard.
PATTERNS = {
    "1K": [0, 0, 4, 0, 2, 0, 1],
    "2K": [0, 7, 5, 0, 3, 0, 1],
    "4K": [0, 4, 4, 0, 2, 0, 1],
    "8K": [7, 7, 8, 5, 2, 3, 1],
    "16K": [7, 6, 2, 4, 3, 8, 1],
    "32K": [7, 4, 4, 2, 2, 8, 0],
}
T2_MODES = [f"dvb-t2 {size} {guard}" for size, row in PATTERNS.items() for guard, used in zip(GUARDS, row) if used]


def _dvb_t(size, guard):
    points, cells = {"2K": (2048, 1512), "8K": (8192, 6048)}[size]
    mode, interval = getattr(dtv, f"T{size.lower()}"), getattr(dtv, f"GI_{guard.replace('/', '_')}")
    return [
        blocks.vector_source_b(np.random.default_rng(0).integers(16, size=cells * 997).tolist(), True, cells),
        dtv.dvbt_map(cells, dtv.MOD_16QAM, dtv.NH, mode, 1),
        dtv.dvbt_reference_signals(8, cells, points, dtv.MOD_16QAM, dtv.NH, dtv.C2_3, dtv.C2_3, interval, mode, 0, 0),
        digital.ofdm_cyclic_prefixer(points, points + points // int(guard[2:]), 0, ""),
    ]


def _dvb_t2(size, guard):
    points, column = 1024 * int(size[:-1]), GUARDS.index(guard)
    pattern, symbols = getattr(dtv, f"PILOT_PP{PATTERNS[size][column]}"), 2 * int(0.05 * RATE / points) + 1
    fec_blocks, (share, of) = symbols * points // 32_000, map(int, guard.split("/"))
    mode, interval, normal = (
        getattr(dtv, f"FFTSIZE_{size}"),
        getattr(dtv, f"GI_{guard.replace('/', '_')}"),
        dtv.CARRIERS_NORMAL,
    )
    frame = mode, pattern, interval, symbols, dtv.PAPR_OFF, dtv.VERSION_111, dtv.PREAMBLE_T2_SISO
    cells = np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(4, size=1_000_003) + 0.5))
    mapper = dtv.dvbt2_framemapper_cc(
        dtv.FECFRAME_NORMAL,
        dtv.C2_3,
        dtv.MOD_16QAM,
        dtv.ROTATION_OFF,
        fec_blocks,
        3,
        normal,
        mode,
        interval,
        dtv.L1_MOD_64QAM,
        pattern,
        2,
        symbols,
        dtv.PAPR_OFF,
        dtv.VERSION_111,
        dtv.PREAMBLE_T2_SISO,
        dtv.INPUTMODE_NORMAL,
        dtv.RESERVED_OFF,
        dtv.L1_SCRAMBLED_OFF,
        dtv.INBAND_OFF,
    )
    return [
        blocks.vector_source_c(cells.tolist(), True),
        mapper,
        dtv.dvbt2_freqinterleaver_cc(normal, *frame),
        dtv.dvbt2_pilotgenerator_cc(normal, *frame, dtv.MISO_TX1, dtv.EQUALIZATION_OFF, dtv.BANDWIDTH_8_0_MHZ, points),
        digital.ofdm_cyclic_prefixer(points, points + points * share // of, 0, ""),
        dtv.dvbt2_p1insertion_cc(normal, mode, interval, symbols, dtv.PREAMBLE_T2_SISO, dtv.SHOWLEVELS_OFF, 3.3),
    ]


def slice_of(name, seconds, offset):
    """Return 2 MS/s at unit power, from `offset` Hz above the channel's middle. `name` is like "dvb-t 8K 1/4"."""
    signal, *mode = name.split()
    top, sink = gr.top_block(), blocks.vector_sink_c(1, 1 << 20)
    top.connect(*(_dvb_t if signal == "dvb-t" else _dvb_t2)(*mode), blocks.head(8, round(seconds * RATE)), sink)
    run(top)
    samples = scipy.signal.resample_poly(shift(np.array(sink.data(), np.complex64), -offset, RATE), 7, 32)
    return samples / np.std(samples)
