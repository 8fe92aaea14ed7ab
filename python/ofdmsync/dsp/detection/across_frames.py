"""What earlier frames add to a preamble's own estimate: a precise arrival time, and the oscillators' phase noise."""

import numpy as np

from ..estimators import kim
from ..estimators.known_symbols import Template
from ..estimators.sequence_match import impulse_response, strongest
from ..kernels.jit import kernel, routine
from ..kernels.structs import Struct
from ..kernels.vectors import energy_of, power, ramp
from .verify import Measurement

_SAME_CHANNEL = 0.8  # of the likeness that noise leaves two frames through one channel
_LEAST_STEPS = 1.5  # more than one: the count fades, so two steps come to a little under 2


class Sender(Struct):
    cfo: float  # of its last frame, with the variance that noise gave it
    variance: float
    start: int
    steps: float  # from one of its frames to the next, with the sums of their weights and weighted variances
    weight: float
    seen: float
    expected: float


MOST_SENDERS = 32
_SAME_SENDER = 0.012  # subcarriers: four times the step between frames of real Wi-Fi radios
_USUAL_SCATTER = 0.002  # subcarriers; frames far noisier than this say little about it
_MEMORY = 100  # frames


@routine
def _time_arrival(frame: Measurement, summed: np.ndarray, known: Template, reference: np.ndarray) -> None:
    """Fill in the frame's arrival time to a fraction of a sample, against the channel of the frames before it.

    The strongest path alone would not do: two paths of like strength take turns. `reference` holds a received symbol
    moved to delay 0, and is replaced when the channel has changed.
    """
    size, count, to_slope = known.size, len(summed), -2 * np.pi / known.size
    work, carriers = np.empty((2, size), np.complex128), np.empty((2, count), np.complex128)
    z, turn = carriers[0], carriers[1]
    snr = 2 * 10 ** (frame.snr_db / 10) * size / count
    for renew in range(2):
        against = known.training if renew else reference
        impulse_response(summed, against, known, work[0], work[1])
        delay = strongest(work[0], -frame.window, 1 if renew else min(known.cp_len + 1, known.period // 2))
        for i in range(count):
            z[i] = summed[i] * against[i].conjugate()
        slope, total, _, _ = kim.climb(z, known.carriers, to_slope * delay, turn)
        frame.timing = slope / to_slope + frame.window
        if renew:
            ramp(known.carriers, turn, 0.0, slope)
            for i in range(count):
                reference[i] = summed[i] * turn[i]
        elif power(total) > _SAME_CHANNEL * (snr / (1 + snr)) ** 2 * energy_of(summed) * energy_of(against):
            return


@routine
def _sender_of(frame: Measurement, senders: np.ndarray) -> tuple[int, bool]:
    """Return the sender with the nearest CFO and True, or the one heard longest ago and False."""
    nearest = oldest = 0
    for i in range(len(senders)):
        if abs(senders[i].cfo - frame.cfo) < abs(senders[nearest].cfo - frame.cfo):
            nearest = i
        if senders[i].start < senders[oldest].start:
            oldest = i
    reach = _SAME_SENDER + 5 * np.sqrt(frame.cfo_std**2 + senders[nearest].variance)
    return (nearest, True) if abs(senders[nearest].cfo - frame.cfo) < reach else (oldest, False)


@routine
def _add_phase_noise(frame: Measurement, senders: np.ndarray) -> None:
    """Widen the CFO's deviation by as much as its sender's frames scatter beyond their noise.

    Phase noise turns all carriers of a symbol alike, so one preamble cannot show it.
    """
    number, is_known = _sender_of(frame, senders)
    sender, variance = senders[number], frame.cfo_std**2
    kept = 1 - 1 / _MEMORY if is_known else 0.0
    expected = (variance + sender.variance) / 2
    weight = is_known / (expected + _USUAL_SCATTER**2)
    step = frame.cfo - sender.cfo if is_known else 0.0
    sender.steps, sender.weight = kept * sender.steps + is_known, kept * sender.weight + weight
    sender.seen, sender.expected = kept * sender.seen + weight * step**2 / 2, kept * sender.expected + weight * expected
    sender.cfo, sender.variance, sender.start = frame.cfo, variance, frame.start
    # Three deviations of the ratio that noise alone gives. Few steps tell little, so the excess is then taken larger.
    steps = sender.steps
    if steps > _LEAST_STEPS and sender.seen > sender.expected * (1 + 3 * np.sqrt(3 / steps) + 2 / steps):
        frame.cfo_std = np.sqrt(variance + (sender.seen - sender.expected) / sender.weight * (1 + 3 / sender.steps))


@kernel
def relate(found: np.ndarray, spectra: np.ndarray, tables: tuple, reference: np.ndarray, senders: np.ndarray) -> None:
    known = Template(*tables)
    for i in range(len(found)):
        _time_arrival(found[i], spectra[i, 2], known, reference)
        _add_phase_noise(found[i], senders)
