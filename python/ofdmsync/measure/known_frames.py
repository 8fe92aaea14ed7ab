"""Tune the receiver to a band whose numerology fits a known waveform, and prove it by that waveform's frames."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..dsp.blind.numerology import Numerology
from ..dsp.blind.occupancy import Band
from ..dsp.detection.synchroniser import Synchroniser
from ..dsp.receiver.chain import Chain
from ..dsp.receiver.ledger import Ledger
from ..dsp.receiver.settings import DEFAULT_MAX_CFO, MAX_DECIMATION, Settings, least_step
from .text import hertz_option

_USUAL_RATES = (250e3, 500e3, 1e6, 1.024e6, 1.92e6, 2e6, 2.048e6, 5e6, 10e6)
_SAME_RATE = 2.5e-3  # as a ratio: the worst crystal, and the numerology's own error
_NEAR_RATE = 6e-3  # the same for a weak signal. The frames still have to bear it out
_TRIED_SAMPLES = 1 << 16  # at the waveform's rate
_PROOF_SYMBOLS = 2000
_SURE_SNR_DB = 8.0  # at which one frame is proof
_RASTER_REACH = 0.75  # subcarriers between a standard's channel and where a crystal can put it
_READ_BY_CHANCE = 0.15  # share of the headers: a check of 8 bits, with its least sure bits tried both ways
_NARROW = 1.2  # steps below which the converter's filter passes the whole recording anyway


class FrameFind(NamedTuple):
    given: Settings
    settings: Settings  # that give frames
    cfo: float
    is_rate_known: bool = True  # else `settings` have only the rate that was measured, against which there is no SFO

    def fills(self, band: Band) -> bool:
        waveform = self.settings.waveform
        return band.width * self.settings.step * waveform.fft_len < 1.3 * (np.ptp(waveform.carriers) + 1)

    def changes(self) -> dict[str, tuple[str, str]]:
        """Return, for each option that differs from the given one, what was found and what to type."""
        given, mended, found = self.given, self.settings, {}
        if mended.swap_iq != given.swap_iq:
            found["swap_iq"] = "I and Q are swapped", "" if given.swap_iq else "--swap-iq"
        if mended.step != given.step:
            typed = f"--waveform-rate {hertz_option(mended.waveform_rate)}" if mended.waveform_rate else ""
            found["waveform_rate"] = f"the sample rate is {mended.step:.6g} times the waveform's", typed
        position = mended.offset + self.cfo * (mended.spacing or 0.0)
        if mended.offset != given.offset:
            text = f"the signal lies {position / 1e3:+.1f} kHz from the centre"
            found["offset"] = text, f"--offset {hertz_option(mended.offset)}"
        if mended.max_cfo != given.max_cfo:
            typed = f"--max-cfo {mended.max_cfo:g}"
            if mended.spacing and nominal_offset(position, mended) != mended.offset:
                typed += f" (or --offset {hertz_option(nominal_offset(position, mended))}, to count from that channel)"
            found["max_cfo"] = f"the CFO is about {self.cfo:+.1f} subcarriers", typed
        return found


def loudest(samples: np.ndarray, count: int) -> np.ndarray:
    if len(samples) <= count:
        return samples
    hop = count // 4
    powers = np.nan_to_num([np.vdot(row, row).real for row in samples[: len(samples) // hop * hop].reshape(-1, hop)])
    return samples[hop * int(np.convolve(powers, np.ones(4), "valid").argmax()) :][:count]


def _cfo_of_frames(samples: np.ndarray, settings: Settings) -> float | None:
    """Return the CFO of the busiest sender. One weak frame proves nothing."""
    converter, synchroniser = settings.converter(), Synchroniser(settings.waveform, max_cfo=settings.max_cfo)
    samples = samples.conj() if settings.swap_iq else samples
    frames = synchroniser.process(converter.process(samples) if converter else samples).frames
    frames = np.concatenate([frames, synchroniser.flush().frames])
    frames = max((frames[np.abs(frames["cfo"] - cfo) < 0.5] for cfo in frames["cfo"][:50]), key=len, default=frames)
    return float(np.median(frames["cfo"])) if len(frames) > 1 or any(frames["snr_db"] > _SURE_SNR_DB) else None


def receive_stretch(samples: np.ndarray, settings: Settings) -> Ledger:
    chain = Chain(
        replace(settings, method="kim", frame_period=None, track=settings.waveform.has_payload), lambda frames: None
    )
    chain.process(loudest(samples, round(_PROOF_SYMBOLS * settings.waveform.symbol_len * settings.step)))
    chain.finish()
    return chain.ledger


def _is_borne_out(samples: np.ndarray, settings: Settings) -> bool:
    """An echo can make a training symbol look like its own mirror image. A header that can be read rules that out."""
    if not settings.waveform.framing.header_symbols:
        return True
    ledger = receive_stretch(samples, replace(settings, track=True))
    return ledger.tracked > _READ_BY_CHANCE * ledger.frames


def nominal_offset(position: float, settings: Settings) -> float:
    """Return the roundest offset from which a signal at `position` Hz lies no further than a crystal would put it."""
    raster, spacing, half = settings.waveform.framing.raster, settings.spacing or 0.0, (settings.samp_rate or 0.0) / 2
    steps = [each * 10.0**power for power in range(8, -1, -1) for each in (5, 1)]
    if raster:
        steps = [raster, *(step for step in steps if step < raster)]
    reach = spacing * (_RASTER_REACH if raster else DEFAULT_MAX_CFO - 0.5)
    nearest = (round(position / step) * step for step in steps)
    return next((each for each in nearest if abs(each - position) <= reach and abs(each) <= half), position)


def tuned_to(shift: float, base: Settings, may_reach: bool) -> tuple[Settings, float]:
    """Return settings for a signal `shift` cycles a sample off centre, and the CFO that it then has.

    Counting from the given centre assumes nothing. So the offset moves only for a CFO beyond any crystal's, and with
    `may_reach` not even then.
    """
    size, position = base.waveform.fft_len, shift * (base.samp_rate or 0.0)
    cfo = (shift - base.shift) * base.step * size
    if abs(cfo) <= max(size / 16 + 1, base.max_cfo) or may_reach or not base.samp_rate:
        return replace(base, max_cfo=max(base.max_cfo, min(math.ceil(abs(cfo)) + 2.0 * (abs(cfo) > 3), size / 2))), cfo
    offset = nominal_offset(position, base)
    return replace(base, offset=offset), (position - offset) / (base.spacing or 1.0)


def _step_for(numerology: Numerology | None, given: Settings) -> tuple[float, bool] | None:
    """Return the input's samples to one of the waveform's, and whether that is known. None if the prefix differs."""
    if not numerology:
        return given.step, True
    waveform, rate = given.waveform, given.samp_rate
    measured = numerology.symbol / waveform.symbol_len
    if abs(numerology.useful / measured - waveform.fft_len) > 0.6 + waveform.cp_len / 100:
        return None
    steps = [given.step, *(rate / each for each in (*waveform.framing.rates, *_USUAL_RATES) if rate)]
    steps.append(round(measured * waveform.fft_len) / waveform.fft_len)
    near = (step for reach in (_SAME_RATE, _NEAR_RATE) for step in steps if abs(step / measured - 1) < reach)
    return next(((step, True) for step in near), (measured, False))


def find_known_frames(
    samples: np.ndarray, band: Band, numerology: Numerology | None, candidates: Sequence[Settings]
) -> FrameFind | None:
    """`band` is where the signal lies in the samples as they are."""
    for is_toggled, given in ((toggle, each) for toggle in (False, True) for each in candidates):
        step, is_known = _step_for(numerology, given) or (0.0, False)
        if not least_step(given.waveform) <= step <= MAX_DECIMATION:
            continue
        base = replace(given, step=step, swap_iq=given.swap_iq != is_toggled)
        centre = band.centre * (-1 if base.swap_iq else 1) * (base.samp_rate or 0.0) if step >= _NARROW else base.offset
        stretch = loudest(samples, round(step * max(_TRIED_SAMPLES, 16 * base.waveform.preamble_len)))
        wide = replace(base, offset=centre, max_cfo=base.waveform.fft_len / 2)
        if (cfo := _cfo_of_frames(stretch, wide)) is not None:
            settings, cfo = tuned_to(wide.shift + cfo / step / base.waveform.fft_len, base, step < _NARROW)
            if _cfo_of_frames(stretch, settings) is not None and (not is_toggled or _is_borne_out(stretch, settings)):
                return FrameFind(given, settings, cfo, is_known)
    return None
