"""Look for frames at other rates and frequencies, and prove each find with the ordinary receiver."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..dsp.detection.synchroniser import Preambles, Synchroniser
from ..dsp.receiver.settings import DEFAULT_MAX_CFO, MAX_DECIMATION, Settings
from ..dsp.signals.waveform import Waveform
from .text import hertz_option

_RATIOS = (1, 2, 1.25, 1.5, 2.5, 3, 4, 5, 6, 8, 10, 16, 20)
_USUAL_RATES = (250e3, 500e3, 1e6, 1.024e6, 1.92e6, 2e6, 2.048e6, 5e6, 10e6)
_TRIED_SAMPLES = 1 << 16  # at the waveform's rate
_SURE_SNR_DB = 8.0  # at which one frame is proof
_RASTER_REACH = 0.75  # subcarriers between a standard's channel and where a crystal can put it


def frames_in(samples: np.ndarray, settings: Settings) -> list[Any]:
    """Return the frames of the busiest sender. Among so many tries, one weak frame proves nothing."""
    converter, synchroniser = settings.converter(), Synchroniser(settings.waveform, max_cfo=settings.max_cfo)
    samples = samples.conj() if settings.swap_iq else samples
    frames = list(
        Preambles.joined(
            [synchroniser.process(converter.process(samples) if converter else samples), synchroniser.flush()]
        ).frames.view(np.recarray)
    )
    cfos = np.array([frame.cfo for frame in frames])
    together: Any = max((np.abs(cfos - cfo) < 0.5 for cfo in cfos[:50]), key=np.sum, default=[])
    frames = [frame for frame, belongs in zip(frames, together) if belongs]
    return frames if len(frames) > 1 or frames and frames[0].snr_db > _SURE_SNR_DB else []


def _loudest(samples: np.ndarray, count: int) -> np.ndarray:
    if len(samples) <= count:
        return samples
    hop = count // 4
    powers = np.nan_to_num(np.abs(samples[: len(samples) // hop * hop]) ** 2).reshape(-1, hop).sum(axis=1)
    return samples[hop * int(np.convolve(powers, np.ones(4), "valid").argmax()) :][:count]


def worth_trying(samples: np.ndarray, waveform: Waveform, step: float) -> np.ndarray:
    return _loudest(samples, round(step * max(_TRIED_SAMPLES, 16 * waveform.preamble_len)))


def _busy_shifts(samples: np.ndarray, step: float) -> list[float]:
    """Return the middles of the strongest stretches of the spectrum that a waveform would fill, in cycles a sample."""
    bins = 1024
    if step < 1.2 or len(samples) < bins:
        return []
    rows = np.nan_to_num(samples[: min(len(samples), 1 << 18) // bins * bins]).reshape(-1, bins)
    levels, width = np.mean(np.abs(np.fft.fft(rows)) ** 2, axis=0) ** 0.5, max(1, round(0.4 * bins / step))
    filled = np.convolve(np.pad(levels, width, "wrap"), np.ones(2 * width + 1), "valid")
    shifts = []
    for _ in range(min(3, math.ceil(step))):
        shifts.append((int(filled.argmax()) / bins + 0.5) % 1 - 0.5)
        filled[(filled.argmax() + np.arange(-width, width + 1)) % bins] = 0
    return shifts


def nominal_offset(position: float, settings: Settings) -> float:
    """Return the roundest offset from which a signal at `position` Hz lies no further than a crystal would put it."""
    raster, spacing, half = settings.waveform.framing.raster, settings.spacing or 0.0, (settings.samp_rate or 0.0) / 2
    steps = [each * 10.0**power for power in range(8, -1, -1) for each in (5, 1)]
    if raster:
        steps = [raster, *(step for step in steps if step < raster)]
    reach = spacing * (_RASTER_REACH if raster else DEFAULT_MAX_CFO - 0.5)
    nearest = (round(position / step) * step for step in steps)
    return next((each for each in nearest if abs(each - position) <= reach and abs(each) <= half), position)


def _steps(settings: Settings) -> list[float]:
    rates = [*settings.waveform.framing.rates, *_USUAL_RATES] if settings.samp_rate else []
    steps = [settings.step, *_RATIOS, *((settings.samp_rate or 0.0) / rate for rate in rates)]
    return [step for step in dict.fromkeys(steps) if 1 <= step <= MAX_DECIMATION or step == settings.step]


def _mends_at(samples: np.ndarray, base: Settings) -> Iterator[Settings]:
    """Yield settings that may suit the frames that a search over all CFOs finds at this rate."""
    size, rate = base.waveform.fft_len, base.samp_rate
    for offset in [base.offset, *(shift * rate for shift in _busy_shifts(samples, base.step) if rate)]:
        frames = frames_in(samples, replace(base, offset=offset, max_cfo=size / 2))
        if not frames:
            continue
        cfo = float(np.median([frame.cfo for frame in frames]))
        position = offset + cfo * (base.spacing or 0.0)
        if rate:
            cfo = (position - base.offset) / (base.spacing or 1.0)
        # Counting from the given centre assumes nothing. In a wider recording the filter must move to the signal.
        if abs(cfo) <= size / 16 + 1 or base.step < 1.2 or not rate:
            yield replace(base, max_cfo=max(base.max_cfo, min(math.ceil(abs(cfo)) + 2.0 * (abs(cfo) > 3), size / 2)))
        elif abs(position) <= rate / 2:
            yield replace(base, offset=nominal_offset(position, base))


def find_mend(samples: np.ndarray, candidates: list[Settings]) -> tuple[Settings, Settings, list[Any]] | None:
    """Return the first candidate that gives frames at some rate and frequency, those settings, and the frames."""
    tries = [(rank, each, step) for each in candidates for rank, step in enumerate(_steps(each))]
    for _, candidate, step in sorted(tries, key=lambda each: each[0]):
        stretch = worth_trying(samples, candidate.waveform, step)
        for mended in _mends_at(stretch, replace(candidate, step=step)):
            if frames := frames_in(stretch, mended):
                return candidate, mended, frames
    return None


def changes(given: Settings, mended: Settings, frames: list[Any]) -> dict[str, tuple[str, str]]:
    """Return, for each option that a mend changes, what was found and what to type."""
    found, cfo = {}, float(np.median([frame.cfo for frame in frames]))
    if mended.step != given.step:
        rate = mended.waveform_rate
        typed = f"--waveform-rate {hertz_option(rate)}" if rate else ""
        found["waveform_rate"] = f"the sample rate is {mended.step:.6g} times the waveform's", typed
    position = mended.offset + cfo * (mended.spacing or 0.0)
    if mended.offset != given.offset:
        text = f"the signal lies {position / 1e3:+.1f} kHz from the centre"
        found["offset"] = text, f"--offset {hertz_option(mended.offset)}"
    if mended.max_cfo != given.max_cfo:
        typed = f"--max-cfo {mended.max_cfo:g}"
        if mended.spacing and nominal_offset(position, mended) != mended.offset:
            typed += f" (or --offset {hertz_option(nominal_offset(position, mended))}, to count from that channel)"
        found["max_cfo"] = f"the CFO is about {cfo:+.1f} subcarriers", typed
    return found
