"""The tracker's steps on one payload symbol: transform it, decide it, and compare it with what was expected."""

import numpy as np

from ..estimators.known_symbols import Template
from ..kernels.jit import routine
from ..kernels.vectors import angle_of, derotate, fft, power
from ..signals import wifi
from ..signals.constellations import decide, half_distance

_SAFE_DECISION = 3.1  # (half distance)² / noise at which one decision in 80 is wrong on each axis


@routine
def demodulate(
    x: np.ndarray, first: int, offset: complex, cfo: float, known: Template, out: np.ndarray, work: np.ndarray
) -> None:
    """Transform one window, with the DC offset removed and the CFO's phase zero at the window's middle."""
    window, spectrum = work[0], work[1]
    for i in range(known.size):
        window[i] = x[first + i] - offset
    derotate(window, window, cfo, -np.pi * cfo)
    fft(window, spectrum, known.plan)
    for i in range(len(out)):
        out[i] = spectrum[known.bins[i]]


@routine
def choose_carriers(
    channel: np.ndarray,
    noise: float,
    levels: int,
    known: Template,
    pilots: np.ndarray,
    used: np.ndarray,
    offsets: np.ndarray,
) -> tuple[float, float, float]:
    """Use the pilots and the carriers on which decisions are safe. Return their centre, power and spread."""
    needed = _SAFE_DECISION * noise / half_distance(levels) ** 2
    total = moment = spread = 0.0
    for i in range(len(channel)):
        used[i] = pilots[i] != 0 or power(channel[i]) > needed
        total, moment = total + used[i] * power(channel[i]), moment + used[i] * power(channel[i]) * known.carriers[i]
    for i in range(len(channel)):
        offsets[i] = known.carriers[i] - moment / total
        spread += used[i] * power(channel[i]) * offsets[i] ** 2
    return moment / total, total, spread


@routine
def decide_all(
    seen: np.ndarray,
    channel: np.ndarray,
    pilots: np.ndarray,
    sign: float,
    levels: int,
    sent: np.ndarray,
    expected: np.ndarray,
) -> None:
    unit = half_distance(levels)
    for i in range(len(seen)):
        if pilots[i] != 0:
            sent[i] = pilots[i] * sign
        else:
            sent[i] = decide(seen[i] * channel[i].conjugate() * (1 / power(channel[i])), levels, unit)
        expected[i] = sent[i] * channel[i]


@routine
def misalignment(
    seen: np.ndarray, expected: np.ndarray, used: np.ndarray, offsets: np.ndarray
) -> tuple[float, float, float, float]:
    """Fit seen ≈ expected·e^(j(φ + β·offset)) on the used carriers. Return φ, β and the information on each."""
    s0, s1, j0, j1, j2 = 0j, 0.0, 0.0, 0.0, 0.0
    for i in range(len(seen)):
        z, weight = seen[i] * expected[i].conjugate(), power(expected[i]) * used[i]
        s0 += complex(z.real * used[i], z.imag * used[i])
        s1 += z.imag * used[i] * offsets[i]
        j0, j1, j2 = j0 + weight, j1 + weight * offsets[i], j2 + weight * offsets[i] * offsets[i]
    j2 -= j1 * j1 / j0
    slope = (s1 - s0.imag * j1 / j0) / j2
    return angle_of(s0) - slope * j1 / j0, slope, j0, j2


@routine
def judge(
    seen: np.ndarray,
    expected: np.ndarray,
    channel: np.ndarray,
    pilots: np.ndarray,
    used: np.ndarray,
    noise: float,
    levels: int,
) -> tuple[bool, float]:
    """Tell whether a symbol is in lock, and return its error power on a used carrier.

    Out of lock, the pilots' error is at least their power, and the data's two thirds of the squared half distance.
    """
    pilot_error = pilot_power = data_error = data_power = pilot_count = data_count = 0.0
    for i in range(len(seen)):
        error = power(seen[i] - expected[i])
        if pilots[i] != 0:
            pilot_error, pilot_power, pilot_count = (
                pilot_error + error,
                pilot_power + power(expected[i]),
                pilot_count + 1,
            )
        elif used[i]:
            data_error, data_power, data_count = data_error + error, data_power + power(channel[i]), data_count + 1
    good = pilot_error <= 0.5 * pilot_power + noise * (pilot_count + 4 * np.sqrt(pilot_count))
    good &= data_error <= 0.28 * half_distance(levels) ** 2 * data_power + noise * (
        data_count + 4 * np.sqrt(data_count)
    )
    return good, (pilot_error + data_error) / max(pilot_count + data_count - 1, 1.0)


@routine
def equalise(seen: np.ndarray, channel: np.ndarray, sent: np.ndarray, pilots: np.ndarray, out: np.ndarray) -> float:
    """Write the data carriers over the channel to `out`, and return their mean squared distance from the decisions."""
    count, error = 0, 0.0
    for i in range(len(seen)):
        if pilots[i] == 0:
            value = seen[i] * channel[i].conjugate() * (1 / power(channel[i]))
            out[count] = value
            error += power(value - sent[i])
            count += 1
    return error / count


@routine
def is_rotated(values: np.ndarray, channel: np.ndarray, pilots: np.ndarray) -> bool:
    """Tell whether the data lie on the imaginary axis, which marks the SIGNAL fields of 802.11n and 802.11ac."""
    total = 0.0
    for i in range(len(values)):
        if pilots[i] == 0:
            total += ((values[i] * channel[i].conjugate()) ** 2).real
    return total < 0


@routine
def read_signal(seen: np.ndarray, channel: np.ndarray, pilots: np.ndarray) -> tuple[int, int]:
    soft, count = np.empty(len(seen)), 0
    for i in range(len(seen)):
        if pilots[i] == 0:
            soft[count] = (seen[i] * channel[i].conjugate()).real
            count += 1
    return wifi.decode_signal(soft)
