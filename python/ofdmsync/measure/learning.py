"""Learn the waveform of an OFDM signal that no preset fits, and prove it with the ordinary receiver."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..dsp.blind.link import learn_link
from ..dsp.blind.numerology import Numerology
from ..dsp.blind.occupancy import Band
from ..dsp.blind.repetition import LEAST_FRAMES, Shape
from ..dsp.channel.corrector import Corrector
from ..dsp.checks import MAX_SFO
from ..dsp.choices import UNKNOWN
from ..dsp.receiver.settings import Settings
from ..dsp.signals.waveform import Waveform
from .known_frames import FrameFind, receive_stretch, tuned_to
from .request import Request

_WHOLE_SHARE = 3e-4  # by which a crystal may make a length miss its whole number
_LARGE_FFT = 512  # from which on the useful length itself tells the SFO
_MORE_TRACKED, _SHARPER = 0.05, 0.8  # a share of the frames, and a ratio of deviations, that chance does not give
_LEAST_TRACKED = 0.5  # share of the frames. A waveform with no payload counts as that
_SAME_CFO = 0.25  # subcarriers between the receiver's CFO and the learnt one
_WIDEST = 0.8  # of its rate, that a signal may fill once it is thinned


class Learnt(NamedTuple):
    find: FrameFind
    notes: list[str]
    tracked: float  # share of the frames
    sfo_std: float

    def beats(self, likelier: "Learnt") -> bool:
        """A wrong constellation can be tracked too, but it passes for noise, and so loosens the SFO."""
        gain = self.tracked - likelier.tracked
        return gain > _MORE_TRACKED or gain > -_MORE_TRACKED and self.sfo_std < _SHARPER * likelier.sfo_std


def _roughness(number: int) -> int:
    """Return the largest prime factor, as far as 11. Designers choose FFT lengths whose factors are small."""
    for prime in (2, 3, 5, 7):
        while number % prime == 0:
            number //= prime
        if number == 1:
            return prime
    return 11


def _nearest_shape(numerology: Numerology, step: float) -> Shape | None:
    """Return the lengths at one sample in `step`, if the useful one is a whole number. Learning mends the prefix."""
    useful, symbol, blur = (each / step for each in numerology)
    slack = blur + _WHOLE_SHARE * useful
    sizes = range(max(16, math.ceil(useful - slack)), min(8192, math.floor(useful + slack)) + 1)
    size = min(sizes, key=lambda each: (_roughness(each), abs(each - useful)), default=0)
    if size and _roughness(size) > 7 and abs(size - useful) > slack - 0.75 * blur:  # so odd a length must fit well
        return None
    return Shape(size, round(symbol) - size) if size and round(symbol) > size else None


def whole_shape(numerology: Numerology, step: float) -> Shape | None:
    """Return the lengths at one sample in `step`, if both are whole numbers."""
    useful, symbol, blur = (each / step for each in numerology)
    slack = (blur + _WHOLE_SHARE * useful) / 2 + (symbol - useful) / 100
    return _nearest_shape(numerology, step) if abs(symbol - round(symbol)) < slack else None


def _thinning(shape: Shape, band: Band) -> int:
    """Return by how much a signal can be thinned, which filters its neighbours out."""
    common = math.gcd(*shape)
    return max(
        each
        for each in range(1, common + 1)
        if each == 1 or common % each == 0 and each * band.width < _WIDEST and shape.fft_len >= 16 * each
    )


def describe(waveform: Waveform) -> str:
    stock = "GNU Radio's ofdm_tx, " * bool(waveform.standard)
    kind = "two different training symbols" if waveform.first_training is not None else "one training symbol twice"
    length = "any number of" if waveform.payload_symbols == UNKNOWN else waveform.payload_symbols
    payload = f", {length} {waveform.modulation} symbols" * (waveform.has_payload and not stock)
    return (
        f"{stock}FFT length {waveform.fft_len}, prefix {waveform.cp_len}, {len(waveform.carriers)} carriers, "
        f"{len(waveform.pilot_carriers)} pilots, {kind}{payload}"
    )


def _notes(settings: Settings, is_symmetric: bool, request: Request) -> list[str]:
    rate = (
        "--waveform-rate"
        if request.waveform_rate
        else "the recording's own rate, at which a symbol is a whole number of samples"
    )
    middle = "the carriers lie symmetric about an empty one"
    return [
        f"learnt the link: {describe(settings.waveform)}",
        f"assumed for the CFO's whole subcarriers: {middle}"
        if is_symmetric
        else "the carriers are not symmetric about an empty one, so the CFO may be off by whole subcarriers",
        f"assumed for the SFO: the transmitter's nominal rate is {rate}",
    ]


def learn(
    samples: np.ndarray, band: Band, numerology: Numerology, given: Settings, request: Request, is_alone: bool
) -> Learnt | None:
    """`given` has the recording's rate and the user's options. Its own waveform does not matter."""
    step, rate = (
        given.samp_rate / request.waveform_rate if given.samp_rate and request.waveform_rate else 1.0,
        given.samp_rate,
    )
    if not (shape := _nearest_shape(numerology, step)):
        return None
    if not (is_alone or request.waveform_rate) and rate:
        step = _thinning(shape, band)
        shape = Shape(shape.fft_len // step, shape.cp_len // step)
    shift = band.centre * (-1 if given.swap_iq else 1)
    sfo = (shape.fft_len * step / numerology.useful - 1) * (shape.fft_len >= _LARGE_FFT)
    link = learn_link(Corrector(shift, step).process(samples.conj() if given.swap_iq else samples), shape, sfo)
    best: Learnt | None = None
    for waveform in link.waveforms if link else ():
        assert link
        base = replace(
            replace(request, waveform_rate=rate and rate / step).settings(waveform, rate, given.center_freq), step=step
        )
        settings, cfo = tuned_to(shift + link.cfo / step / shape.fft_len, base, False)
        ledger = receive_stretch(samples, settings)
        readings = ledger.readings.all()
        if not (readings and readings[0]["frames"] >= LEAST_FRAMES and abs(readings[0]["cfo"] - cfo) < _SAME_CFO):
            continue
        if abs(readings[0]["sfo"]) > MAX_SFO + 3 * readings[0]["sfo_std"]:  # no crystal, but another nominal rate
            continue
        tracked = ledger.tracked / ledger.frames if waveform.has_payload else _LEAST_TRACKED
        find = FrameFind(replace(base, step=step if request.waveform_rate else 1.0), settings, cfo)
        learnt = Learnt(find, _notes(settings, link.is_symmetric, request), tracked, readings[0]["sfo_std"])
        if tracked >= _LEAST_TRACKED and (not best or learnt.beats(best)):
            best = learnt
    return best
