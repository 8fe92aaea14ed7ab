"""Compare received symbols with the known training sequence: which CFO branch, and which delay?"""

import numpy as np

from ..kernels.fft import Plan, fft, size_of
from ..kernels.jit import routine
from ..kernels.vectors import derotate, energy_of, fill, inner, power
from .known_symbols import Template


@routine
def neighbours(spectrum: np.ndarray, distance: int, known: Template, out: np.ndarray) -> None:
    """Write each bin times the conjugate of the one `distance` training carriers below, 1 or 2.

    Those meet nearly the same channel whatever the timing, so the products show the sequence.
    """
    gap = known.gaps[distance - 1]
    for i in range(gap):
        out[i] = spectrum[i] * spectrum[i - gap].conjugate()
    upper, rest = spectrum[gap:], out[gap:]
    for i in range(len(upper)):
        rest[i] = upper[i] * spectrum[i].conjugate()


@routine
def likeness(products: np.ndarray, shift: int, known: Template, distance: int) -> float:
    """Return how much of a symbol's energy is the training sequence, `shift` bins up, from its `neighbours`."""
    up = shift % len(products)
    return np.sqrt(power(inner(products, known.pairs[distance - 1][len(products) - up :])))


@routine
def best_branch(
    symbol: np.ndarray, offset: float, limit: float, known: Template, distance: int, work: np.ndarray
) -> tuple[float, float]:
    """Pick among the CFOs offset + m·N/lag, which all turn the preamble's repetition alike, within ±limit.

    `symbol` is the second training symbol, or the sum of both. Return the CFO and its likeness, from 0 to about 1.
    """
    spacing = known.size / known.repeat_lag
    reach = limit + 0.1 if limit else 0.0  # noise must not push a CFO at the limit out of the search
    low, high = min(0, int(np.ceil((-reach - offset) / spacing))), max(0, int(np.floor((reach - offset) / spacing)))
    best, found = 0.0, offset
    turned, spectrum = work[0], work[1]
    for first in range(low, min(low + known.classes, high + 1)):
        derotate(symbol, turned, offset + first * spacing, 0.0)
        fft(turned, spectrum, known.plan)
        neighbours(spectrum, distance, known, turned)
        for branch in range(first, high + 1, known.classes):
            value = likeness(turned, (branch - first) * known.size // known.repeat_lag, known, distance)
            if value > best:
                best, found = value, offset + branch * spacing
    return found, best / (known.size * energy_of(symbol))


@routine
def impulse_response(
    values: np.ndarray, against: np.ndarray, known: Template, out: np.ndarray, work: np.ndarray
) -> None:
    """Write the conjugate of the circular correlation of two sets of carrier values to `out`, a value a delay."""
    fill(work, 0.0)
    for i in range(len(values)):
        work[known.bins[i]] = values[i].conjugate() * against[i]
    fft(work, out, known.plan)


@routine
def at(response: np.ndarray, delay: int) -> complex:
    """Return a circular response's value. Negative indices wrap by themselves, which spares most divisions."""
    return response[delay if -len(response) <= delay < len(response) else delay % len(response)]


@routine
def strongest(response: np.ndarray, around: int, reach: int) -> int:
    """Return the delay of the strongest path within `reach` of `around`."""
    best, found = -1.0, around
    for delay in range(around - reach, around + max(reach, 1)):
        value = power(at(response, delay))
        if value > best:
            best, found = value, delay
    return found


@routine
def rough_slope(z: np.ndarray, carriers: np.ndarray, reach: float, plan: Plan) -> float:
    """Return the slope within ±reach at which `z` sums highest, on a coarse grid."""
    padded, response = np.zeros(size_of(plan), np.complex128), np.empty(size_of(plan), np.complex128)
    for i in range(len(z)):
        padded[carriers[i]] = z[i]
    fft(padded, response, plan)
    per_place = 2 * np.pi / len(response)
    return per_place * strongest(response, 0, min(len(response) // 2, int(reach / per_place) + 2))


@routine
def channel_centre(response: np.ndarray, peak: int, prefix: int, reach: int) -> float:
    """Return the delay midway between the first and the last path that stand out within `reach` of the strongest.

    Where they span more than `prefix`, the strongest stays within half of that from the result.
    """
    mean, floor, quiet = energy_of(response) / len(response), 0.0, 1e-9
    for value in response:
        if power(value) < mean:
            floor, quiet = floor + power(value), quiet + 1
    # A twentieth of the peak lies above its own sidelobes, and ten times the floor above the noise.
    top = power(at(response, peak))
    threshold = min(max(top / 20, 10 * floor / quiet), top)
    first = last = peak
    slack = 2 * (2 * reach >= len(response))  # an echo at the very end has sidelobes, and so has the first path
    for distance in range(1, reach + 1):  # half a period early is also half a period late, and echoes are late
        if power(at(response, peak + distance)) >= threshold and peak + distance - first <= reach + slack:
            last = peak + distance
        early = power(at(response, peak - distance)) >= threshold and 2 * distance < len(response) - 2
        if early and last - peak + distance <= reach:
            first = peak - distance
    return min(max((first + last) / 2, peak - prefix / 2), peak + prefix / 2)
