"""Compare received symbols with the known training sequence: which CFO branch, which delay, and is it there at all?"""

import numpy as np

from ..kernels.jit import routine
from ..kernels.vectors import derotate, fft, inner, power
from .known_symbols import Template


@routine
def likeness(spectrum: np.ndarray, shift: int, bins: np.ndarray, pairs: np.ndarray) -> float:
    """Return how much of `spectrum`'s energy is the training sequence, `shift` bins up.

    Neighbouring carriers are compared, because they meet nearly the same channel whatever the timing.
    """
    size = len(spectrum)
    shift %= size
    total, previous = 0j, 0j
    for i in range(len(bins)):
        index = bins[i] + shift
        value = spectrum[np.uint64(index - size if index >= size else index)]
        if i:
            total += value * previous.conjugate() * pairs[i - 1]
        previous = value
    return np.sqrt(power(total))


@routine
def best_branch(
    symbol: np.ndarray, offset: float, limit: float, known: Template, work: np.ndarray
) -> tuple[float, float]:
    """Pick among the CFOs offset + m·N/lag, which all turn the second symbol alike, within ±limit.

    `symbol` is the sum of both symbols in phase. Return the CFO and its likeness, from 0 to about 1.
    """
    spacing = known.size / known.lag
    reach = limit + 0.1 if limit else 0.0  # noise must not push a CFO at the limit out of the search
    low, high = min(0, int(np.ceil((-reach - offset) / spacing))), max(0, int(np.floor((reach - offset) / spacing)))
    best, found = 0.0, offset
    turned, spectrum = work[0], work[1]
    for first in range(low, min(low + known.classes, high + 1)):
        derotate(symbol, turned, offset + first * spacing, 0.0)
        fft(turned, spectrum, known.plan)
        for branch in range(first, high + 1, known.classes):
            value = likeness(spectrum, (branch - first) * known.size // known.lag, known.bins, known.pairs)
            if value > best:
                best, found = value, offset + branch * spacing
    return found, best / (known.size * inner(symbol, symbol).real)


@routine
def impulse_response(
    values: np.ndarray, against: np.ndarray, known: Template, out: np.ndarray, work: np.ndarray
) -> None:
    """Write the conjugate of the circular correlation of two sets of carrier values to `out`, a value a delay."""
    for i in range(known.size):
        work[i] = 0
    for i in range(len(values)):
        work[known.bins[i]] = values[i].conjugate() * against[i]
    fft(work, out, known.plan)


@routine
def _at(response: np.ndarray, delay: int) -> complex:
    """Return a circular response's value. Negative indices wrap by themselves, which spares most divisions."""
    return response[delay if -len(response) <= delay < len(response) else delay % len(response)]


@routine
def strongest(response: np.ndarray, around: int, reach: int) -> int:
    """Return the delay of the strongest path within `reach` of `around`."""
    best, found = -1.0, around
    for delay in range(around - reach, around + max(reach, 1)):
        value = power(_at(response, delay))
        if value > best:
            best, found = value, delay
    return found


@routine
def channel_centre(response: np.ndarray, peak: int, known: Template) -> float:
    """Return the delay midway between the first and the last path that stand out near the strongest one."""
    size, reach = known.size, min(known.cp_len, known.period // 2 - 1)
    mean, floor, quiet = inner(response, response).real / size, 0.0, 1e-9
    for value in response:
        if power(value) < mean:
            floor, quiet = floor + power(value), quiet + 1
    # A twentieth of the peak lies above its own sidelobes, and ten times the floor above the noise.
    top = power(_at(response, peak))
    threshold = min(max(top / 20, 10 * floor / quiet), top)
    first = last = peak
    for distance in range(1, reach + 1):
        if power(_at(response, peak - distance)) >= threshold and last - peak + distance <= reach:
            first = peak - distance
        if power(_at(response, peak + distance)) >= threshold and peak + distance - first <= reach:
            last = peak + distance
    return (first + last) / 2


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
def explained(g0: np.ndarray, g1: np.ndarray, e0: float, e1: float, broad: float, peak: int, known: Template) -> float:
    """Return the share of both symbols' energy that one short channel explains, or 0 if they are no preamble.

    `g0` and `g1` are their impulse responses, turned into phase, and `e0` and `e1` their energies. For some channel
    length the pair must pass the joint threshold, each symbol its own, and both must show the same channel.
    `broad` is their `breadth`, which raises the joint threshold.
    """
    sums = np.zeros((3, 2 * int(known.spans[-1, 0])))
    origin = peak - sums.shape[1] // 2
    for i in range(1, sums.shape[1]):
        a, b = _at(g0, origin + i), _at(g1, origin + i)
        sums[0, i] = sums[0, i - 1] + power(a + b) / 2
        sums[1, i] = sums[1, i - 1] + power(a)
        sums[2, i] = sums[2, i - 1] + power(b)
    passed, share = False, 0.0
    for row in range(len(known.spans)):
        span, gain = int(known.spans[row, 0]), known.spans[row, 1]
        joint, first = -1.0, 0
        for i in range(peak - origin - span, peak - origin):
            if sums[0, i + span] - sums[0, i] > joint:
                joint, first = sums[0, i + span] - sums[0, i], i
        own0, own1 = sums[1, first + span] - sums[1, first], sums[2, first + span] - sums[2, first]
        share = gain * joint / (e0 + e1)
        # Against a symbol that is not the training one, the responses' difference is as strong as their sum.
        alike = own0 + own1 - joint < 0.3 * joint
        if alike and not passed and gain * min(own0 / e0, own1 / e1) > known.spans[row, 3]:
            passed = share > 1 - (1 - known.spans[row, 2]) ** (1 / broad)
    return share if passed else 0.0
