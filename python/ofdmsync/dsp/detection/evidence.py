"""Is it our preamble? One short channel must explain both symbols, far better than chance could."""

import numpy as np

from ..estimators.known_symbols import Template
from ..estimators.sequence_match import at
from ..kernels.jit import routine
from ..kernels.vectors import energy_of, power

_LEAST_EVIDENCE = 14.0  # nats: something else that repeats passes about once in 10^6 tries
_LEAST_OCCUPIED = 0.2  # of the carriers. Rayleigh fading leaves less than a quarter to one frame in a thousand
_MOST_DIFFERENCE = 0.3  # of the two responses' sum; a symbol that is not the training one gives 1


@routine
def breadth(r0: np.ndarray, r1: np.ndarray) -> float:
    """Return the share of the carriers that count, as far as chance goes, in two symbols turned into phase.

    Payload in a fading channel has its energy on few carriers, where a short channel explains it far more easily than
    it does white noise. Its symbols' difference is just as uneven, whereas a weak preamble's difference is white.
    """
    width = max(4, len(r0) // 13)
    groups = len(r0) // width
    all_sum = all_squares = rest_sum = rest_squares = 0.0
    for group in range(groups):
        both = rest = 0.0
        for i in range(group * width, (group + 1) * width):
            both, rest = both + power(r0[i]) + power(r1[i]), rest + power(r0[i] - r1[i])
        all_sum, all_squares = all_sum + both, all_squares + both * both
        rest_sum, rest_squares = rest_sum + rest, rest_squares + rest * rest
    # The factors take out the unevenness that white noise has by chance.
    even = max(all_sum**2 / all_squares * (1 + 0.5 / width), rest_sum**2 / (rest_squares + 1e-300) * (1 + 1 / width))
    return min(max(even / groups, 0.4), 1.0) if groups > 2 else 1.0


@routine
def _densest(sums: np.ndarray, span: int) -> int:
    """Return where the `span` delays with most energy begin, among those that hold the peak. `sums` is cumulative."""
    middle = len(sums) // 2
    best = middle - span
    for i in range(middle - span, middle):
        if sums[i + span] - sums[i] > sums[best + span] - sums[best]:
            best = i
    return best


@routine
def explained(g0: np.ndarray, g1: np.ndarray, e0: float, e1: float, broad: float, peak: int, known: Template) -> float:
    """Return the share of both symbols' energy that one short channel explains, or 0 if they are no preamble.

    `g0` and `g1` are their impulse responses, turned into phase, and `e0` and `e1` their energies. For some channel
    length the pair must pass the joint threshold, each symbol its own, and both must show the same channel.
    `broad` is their `breadth`, which raises the joint threshold.
    """
    sums = np.zeros((3, 2 * known.spans[-1].taps))
    joints, firsts, seconds, origin = sums[0], sums[1], sums[2], peak - known.spans[-1].taps
    for i in range(1, len(joints)):
        a, b = at(g0, origin + i), at(g1, origin + i)
        joints[i], firsts[i], seconds[i] = (
            joints[i - 1] + power(a + b) / 2,
            firsts[i - 1] + power(a),
            seconds[i - 1] + power(b),
        )
    passed, share = False, 0.0
    for span in known.spans:
        low = _densest(joints, span.taps)
        high = low + span.taps
        joint, own0, own1 = joints[high] - joints[low], firsts[high] - firsts[low], seconds[high] - seconds[low]
        if not passed or span.taps <= known.cp_len + 1:
            share = span.gain * joint / (e0 + e1)
        # Against a symbol that is not the training one, the responses' difference is as strong as their sum.
        alike = own0 + own1 - joint < _MOST_DIFFERENCE * joint
        if alike and not passed and span.gain * min(own0 / e0, own1 / e1) > span.single:
            passed = share > 1 - (1 - span.joint) ** (1 / broad)
    return share if passed else 0.0


@routine
def is_our_sequence(summed: np.ndarray, response: np.ndarray, peak: int, snr_db: float, known: Template) -> bool:
    """Tell the training sequence from something else that repeats: a narrow signal, or a frame on another channel.

    Those pass a test against noise, because they lie on few carriers and are alike in both symbols. On n carriers,
    chance puts the share s of a symbol's energy where it should put f with a probability near e^(−n·KL(f‖s)).
    """
    total = squares = 0.0
    for i in range(len(summed)):
        gain = power(summed[i]) / power(known.training[i])
        total, squares = total + gain, squares + gain * gain
    occupied, energy = total * total / squares, energy_of(summed)
    # What hardly repeats is mostly noise, for which `explained` is the test.
    needed = min(_LEAST_EVIDENCE, len(summed) / 3) * min(max(0.45 + snr_db / 20, 0.45), 1.0)
    sums = np.zeros(2 * known.spans[-1].taps)
    for i in range(1, len(sums)):
        sums[i] = sums[i - 1] + power(at(response, peak - known.spans[-1].taps + i))
    for span in known.spans:
        low, chance = _densest(sums, span.taps), span.chance
        share = min(span.gain * (sums[low + span.taps] - sums[low]) / energy, 0.9999)
        divergence = chance * np.log(chance / share) + (1 - chance) * np.log((1 - chance) / (1 - share))
        if share > chance and occupied * divergence > needed:
            return occupied > _LEAST_OCCUPIED * len(summed)
    return False
