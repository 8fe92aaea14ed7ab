# SPDX-License-Identifier: GPL-3.0-or-later
"""The `channel_impairments` block."""

import math
from collections.abc import Sequence

import numpy as np
import pmt
from numpy.typing import ArrayLike

from ..dsp import checks
from ..dsp.errors import InputError
from ..io.waveform_file import find_waveform
from ..paper.channel import Channel, exponential_profile
from ..signals.waveform import Waveform
from .support.base import Agreement, log, size_of
from .support.resampling import ResamplingBlock
from .support.tags import TRUTH_TAGS, TX_FRAME, TX_START, Tag

_FRAME_KEYS = TX_FRAME, "packet_len", "packet_length", "tx_sob"
_UNTAGGED_PREAMBLES = 10  # lengths of a preamble, after which a stream with no frame tag is reported
FADING = ("none", "once", "per-frame")


class channel_impairments(ResamplingBlock):
    """Multipath, SFO, CFO and noise, as in the paper's equation (1).

    Tags stay on their samples. Beside each `tx_start` tag it adds the truth: `cfo_true`, `sfo_true` and `snr_true`.

    Args:
        waveform: sets the subcarrier spacing.
        cfo: ε, in subcarriers.
        sfo: η, a ratio within ±1e-3.
        snr_db: mean received signal power over noise power. None is noiseless.
        taps: a fixed impulse response. None or empty is flat.
        fading: `none`, or Rayleigh taps drawn `once` or `per-frame`, at the tag that begins each frame.
        profile: the Rayleigh taps' mean powers. By default the paper's five.
        signal_power: the input's mean power inside frames. `preamble_generator` gives 1.
        seed: of fading and noise.
        snr_sweep, sweep_frames: step through these SNRs, that many frames each, in place of `snr_db`.
        doppler: the largest Doppler shift, in subcarriers. Each tap then fades with Jakes's spectrum.
        linewidth: the full 3 dB width of Wiener phase noise, in subcarriers.
        frame_tag_key: the tag that begins a frame of another source. By default `packet_len` and `tx_sob` do.
    """

    def __init__(
        self,
        waveform: Waveform | str = "qpsk64",
        cfo: float = 0.0,
        sfo: float = 0.0,
        snr_db: float | None = None,
        taps: ArrayLike | None = None,
        fading: str = "none",
        profile: ArrayLike | None = None,
        signal_power: float = 1.0,
        seed: int = 0,
        snr_sweep: Sequence[float] = (),
        sweep_frames: int = 1000,
        doppler: float = 0.0,
        linewidth: float = 0.0,
        frame_tag_key: str = "",
    ) -> None:
        super().__init__()
        self._waveform = find_waveform(waveform)
        self._agreement = Agreement(self, self._waveform, size_of)
        self._fading = checks.choice("fading", fading, FADING)
        self._taps = checks.taps("taps", taps)
        self._profile = checks.profile(profile)
        if self._taps is not None and fading != "none":
            raise InputError("give taps or fading, not both; the powers of fading taps go in profile")
        if self._profile is not None and fading == "none":
            raise InputError("profile needs fading='once' or fading='per-frame'")
        if fading != "none" and self._profile is None:
            self._profile = exponential_profile()
        self._signal_power = checks.number("signal_power", signal_power, 1e-30)
        self._seed = checks.integer("seed", seed, 0)
        self._sweep = checks.vector("snr_sweep", snr_sweep).real.tolist()
        self._sweep_frames = checks.integer("sweep_frames", sweep_frames, 1)
        self._frame_keys = (frame_tag_key,) if frame_tag_key else _FRAME_KEYS
        self._instability = doppler, linewidth
        self._cfo = self._sfo = 0.0
        self._snr_db: float | None = None
        self._reset()
        self._engine.process(np.zeros(64, np.complex64))  # compile now, not when samples wait
        self.set_cfo(cfo)
        self.set_sfo(sfo)
        self.set_snr_db(snr_db)
        self._reset()

    def set_cfo(self, cfo: float) -> None:
        with self._lock:
            self._cfo = checks.cfo(cfo, self._waveform.fft_len)
            self._engine.set_offsets(self._cfo, self._sfo)

    def set_sfo(self, sfo: float) -> None:
        with self._lock:
            self._sfo = checks.sfo(sfo)
            self._engine.set_offsets(self._cfo, self._sfo)

    def set_snr_db(self, snr_db: float | None) -> None:
        with self._lock:
            noiseless = snr_db is None or snr_db == math.inf
            self._snr_db = None if noiseless else checks.number("snr_db", snr_db, -100, 300)
            self._engine.set_snr(self._snr_db)

    def set_doppler(self, doppler: float) -> None:
        self._set_instability(doppler, self._instability[1])

    def set_linewidth(self, linewidth: float) -> None:
        self._set_instability(self._instability[0], linewidth)

    def _set_instability(self, doppler: float, linewidth: float) -> None:
        with self._lock:
            self._engine.set_instability(doppler, linewidth)
            self._instability = doppler, linewidth

    def _reset(self) -> None:
        self._begin(Channel(self._waveform, self._taps, self._profile, self._signal_power, self._seed))
        self._engine.set_offsets(self._cfo, self._sfo)
        self._engine.set_snr(self._snr_db)
        self._engine.set_instability(*self._instability)
        self._frames = 0
        self._frame_at = -1
        self._needs_tags = self._fading == "per-frame" or bool(self._sweep)

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        redraws = []
        marked = []
        for tag in tags:
            if tag.name in self._frame_keys and tag.offset != self._frame_at:
                self._frame_at = tag.offset
                if self._fading == "per-frame":
                    redraws.append(tag.offset - self._read)
                if self._sweep and self._frames % self._sweep_frames == 0:
                    self._snr_db = self._sweep[self._frames // self._sweep_frames % len(self._sweep)]
                    self._engine.set_snr(self._snr_db, tag.offset - self._input_origin)
                self._frames += 1
            elif tag.name == TX_START:
                truth = self._cfo, self._sfo, math.inf if self._snr_db is None else self._snr_db
                marked += [Tag(tag.offset, name, pmt.from_double(value)) for name, value in zip(TRUTH_TAGS, truth)]
            if tag.name not in TRUTH_TAGS:
                marked.append(tag)
        self._resample(samples, marked, redraws)
        is_late = self._read + len(samples) > _UNTAGGED_PREAMBLES * self._waveform.preamble_len and samples.any()
        if self._needs_tags and not self._frames and is_late:
            self._needs_tags = False
            log.warning(
                "channel_impairments cannot fade per frame or sweep the SNR: its input has no tag %s to show where "
                "frames begin. Give frame_tag_key, or add tags with Stream to Tagged Stream",
                " or ".join(self._frame_keys),
            )
