# SPDX-License-Identifier: GPL-3.0-or-later
"""Generator → channel → a synchroniser and a probe a method. As a program, this is `study --engine flowgraph`."""

from ..blocks.channel_impairments import channel_impairments
from ..blocks.joint_ml_sync import joint_ml_sync
from ..blocks.mse_probe import mse_probe
from ..blocks.preamble_generator import preamble_generator
from ..paper.scoring import Score
from ..paper.study import Point
from ..paper.user_methods import Method
from .runner import Flowgraph, run_program


def score_link(point: Point, methods: dict[str, Method], frames: int, seed: int) -> dict[str, Score]:
    """Return each method's errors. The synchronisers find the frames by themselves, and may miss some."""
    waveform = point.waveform
    flowgraph = Flowgraph()
    channel = channel_impairments(
        waveform,
        point.cfo,
        point.sfo,
        point.snr_db,
        fading="per-frame" if point.profile else "none",
        profile=point.profile,
        seed=seed,
        doppler=point.doppler,
        linewidth=point.linewidth,
    )
    flowgraph.connect(preamble_generator(waveform, frames, gap=waveform.symbol_len + 1, seed=seed), channel)
    probes = {name: mse_probe(waveform, fading=False) for name in methods}
    max_cfo = min(max(4.0, abs(point.cfo) + 1), waveform.fft_len / 2)
    for name, probe in probes.items():
        flowgraph.connect(channel, joint_ml_sync(waveform, methods[name], max_cfo=max_cfo), probe)
    flowgraph.execute()
    return {name: probe._scores[point.snr_db or 0.0] for name, probe in probes.items()}


if __name__ == "__main__":
    run_program("study", "--engine", "flowgraph")
