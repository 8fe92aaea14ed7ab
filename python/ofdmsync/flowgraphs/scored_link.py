"""Generator → channel → a synchroniser and a probe a method. As a program, this is `study --engine flowgraph`."""

from collections.abc import Sequence

from ..blocks.channel_impairments import channel_impairments
from ..blocks.joint_ml_sync import joint_ml_sync
from ..blocks.mse_probe import mse_probe
from ..blocks.preamble_generator import preamble_generator
from ..dsp.estimators.scoring import Score
from ..dsp.signals.waveform import Waveform
from .runner import Flowgraph, run_program


def score_link(
    waveform: Waveform,
    methods: Sequence[str],
    frames: int,
    cfo: float,
    sfo: float,
    snr_db: float,
    profile: Sequence[float] | None,
    seed: int,
) -> dict[str, Score]:
    """Return each method's errors. The synchronisers find the frames by themselves, and may miss some."""
    flowgraph = Flowgraph()
    fading = "per-frame" if profile else "none"
    channel = channel_impairments(waveform, cfo, sfo, snr_db, fading=fading, profile=profile, seed=seed)
    flowgraph.connect(preamble_generator(waveform, frames, gap=waveform.symbol_len + 1, seed=seed), channel)
    probes = {method: mse_probe(waveform, fading=False) for method in methods}
    max_cfo = min(max(4.0, abs(cfo) + 1), waveform.fft_len / 2)
    for method, probe in probes.items():
        flowgraph.connect(channel, joint_ml_sync(waveform, method, max_cfo=max_cfo), probe)
    flowgraph.execute()
    return {method: probe._scores[snr_db] for method, probe in probes.items()}


if __name__ == "__main__":
    run_program("study", "--engine", "flowgraph")
