"""What a study measures. The defaults are the paper's."""

from dataclasses import dataclass, field

import numpy as np

from ..dsp import checks
from ..dsp.channel.impairments import exponential_profile
from ..dsp.choices import METHODS
from ..dsp.signals.waveform import Waveform

ERROR_TERMS = "error-terms"  # Fig. 1's pair, ‖N‖² and ‖E‖², is scored like a pair of squared errors


@dataclass(frozen=True)
class Study:
    waveform: Waveform = field(default_factory=lambda: Waveform.preset("qpsk64"))
    cfo: float = 0.212
    sfo: float = 112e-6
    snrs: tuple[float, ...] = tuple(range(0, 41, 5))
    trials: int = 20_000
    seed: int = 0
    methods: tuple[str, ...] = ("moose", "nguyen-le", "kim-grid", "kim", "time-ml")
    profile: tuple[float, ...] | None = tuple(exponential_profile().tolist())  # None is a flat channel with no fading
    engine: str = "numpy"

    def __post_init__(self) -> None:
        checks.cfo(self.cfo, self.waveform.fft_len)
        checks.sfo(self.sfo)
        checks.integer("trials", self.trials, 2)
        checks.integer("seed", self.seed, 0)
        checks.choice("engine", self.engine, ("numpy", "flowgraph"))
        for snr_db in self.snrs:
            checks.number("snr", snr_db, -50, 120)
        for method in self.methods:
            checks.choice("method", method, METHODS)
        if self.taps > self.waveform.cp_len + 1:
            raise ValueError(f"the channel's {self.taps} taps do not fit the prefix of {self.waveform.cp_len} samples")

    @property
    def taps(self) -> int:
        return len(self.profile) if self.profile else 1

    @property
    def max_cfo(self) -> float:
        """Like the paper, stay on the branch around zero if the CFO lies well inside it."""
        inside = abs(self.cfo) < 0.35 * self.waveform.fft_len / self.waveform.lag
        return 0.0 if inside else min(max(4.0, abs(self.cfo) + 1), self.waveform.fft_len / 2)

    def batches(self) -> list[int]:
        """Return the sizes of a point's batches. They do not depend on the number of workers, so nor do the results."""
        size = max(8, 400_000 // self.waveform.preamble_len)
        return [min(size, self.trials - first) for first in range(0, self.trials, size)]

    def generator(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *keys])
