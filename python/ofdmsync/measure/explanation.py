"""Say what a survey has found in place of the frames that were asked for."""

from dataclasses import replace

import numpy as np

from ..dsp.blind.repetition import LEAST_FRAMES
from ..dsp.choices import PRESETS
from ..dsp.receiver.settings import Settings, step_between
from ..dsp.signals.waveform import Waveform
from . import causes
from .learning import whole_shape
from .request import Request
from .survey import Signal, Survey

ONLY_NOISE = "it holds only noise"


def with_presets(asked: list[Settings]) -> list[Settings]:
    """Add the presets whose preambles are not among those asked for."""
    given, tried = asked[0], [each.waveform.known_symbols for each in asked]
    others = (
        each for each in map(Waveform.preset, PRESETS) if not any(np.array_equal(each.known_symbols, t) for t in tried)
    )
    return asked + [
        replace(given, waveform=each, step=step_between(each, given.samp_rate, None), max_cfo=4.0, by_address=False)
        for each in others
    ]


def why_unlearnt(signal: Signal, request: Request, rate: float | None) -> str:
    assert signal.numerology
    step = rate / request.waveform_rate if rate and request.waveform_rate else 1.0
    option = causes.durations_option(signal.numerology, rate) if rate else "--rate and --durations"
    if whole_shape(signal.numerology, step):
        return (
            f"no preamble comes again in {LEAST_FRAMES} frames or more. If it sends all "
            f"the time, use calibrate {option}. If the transmitter's rate is not the recording's, give --waveform-rate"
        )
    mend = (
        "mend --waveform-rate"
        if request.waveform_rate
        else "give --waveform-rate"
        if rate
        else "give --rate and --waveform-rate"
    )
    return (
        f"that is no whole number, so {mend}, the transmitter's own. If it has no preamble, "
        f"use calibrate {option}, made exact"
    )


def explain(signals: list[Signal], asked: list[Settings], rate: float | None) -> str:
    """Say what is there in place of the frames that were asked for."""
    for signal in signals:
        if signal.frames and (advice := causes.advice(signal.frames, asked)):
            return advice
    for signal in signals:
        if signal.station:
            return (
                f"it holds {causes.describe(signal, rate)}, which has no preamble: measure "
                "it with the command calibrate"
            )
    for signal in signals:
        if signal.numerology and not signal.frames:
            return (
                f"it holds {causes.describe(signal, rate)}. The command analyze learns such a "
                "link if it is given no --waveform"
            )
    return f"it holds {causes.describe(signals[0], rate)}" if signals else ONLY_NOISE


def why_no_frames(samples: np.ndarray, settings: Settings) -> str | None:
    """Return what a radio hears in place of its frames, if it hears any OFDM."""
    if cause := causes.misreading(samples):
        return cause
    signals = Survey(samples, settings.samp_rate, with_presets([settings])).signals()
    return (
        explain(signals, [settings], settings.samp_rate)
        if any(each.numerology or each.is_known for each in signals)
        else None
    )
