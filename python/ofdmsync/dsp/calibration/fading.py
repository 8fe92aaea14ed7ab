"""Fading moves a station's arrivals to and fro.

The arrival filter takes the quick moves for lost samples, and the slow ones between them for the clock.
"""

import numpy as np

_LARGEST_MOVE = 4e-6  # seconds in one step; more is a loss of samples
_WARM_UP_SHOWS = 0.5  # seconds over which a crystal's own drift bends the arrivals
_LONGEST_STEP = 6  # periods


def _fit(steps: np.ndarray, errors: np.ndarray, degree: int) -> tuple[float, np.ndarray]:
    """Join steps into a path. Return the highest coefficient of a polynomial through it, and what that leaves."""
    times, delays = (np.cumsum(np.r_[0, each]) for each in (steps, errors))
    coefficients = np.polyfit(times, delays, degree)
    return coefficients[0], delays - np.polyval(coefficients, times)


def wander(places: np.ndarray, variances: np.ndarray, period: float, rate: float) -> tuple[float, float] | None:
    """If arrivals wander far more than noise allows, return how much later than `period` they come, and its variance.

    Both are ratios, from a plain line through the arrivals.
    """
    if len(places) < 4:
        return None
    steps, noise = np.diff(places), variances[1:] + variances[:-1]
    errors = steps - np.rint(steps / period) * period
    rest = errors - np.median(errors / steps) * steps
    kept = (np.abs(rest) < np.maximum(_LARGEST_MOVE * rate, 6 * np.sqrt(noise))) & (steps < _LONGEST_STEP * period)
    # Lost samples make an arrival early by a sample or more, in two steps if they fall among its symbols.
    pairs = np.convolve(np.minimum(rest, 0), [1, 1])
    is_plain = kept & (np.minimum(pairs[1:], pairs[:-1]) > -0.75)
    # One other step among many is a path that came or went.
    is_plain[np.abs(rest * is_plain).argmax()] &= len(steps) < 12
    count = int(is_plain.sum())
    if count < 3:
        return None
    is_long = steps[is_plain].sum() > _WARM_UP_SHOWS * rate and count > 6
    if np.mean(_fit(steps[is_plain], errors[is_plain], 1 + is_long)[1] ** 2) < (3 + 20 / count) * np.median(variances):
        return None
    slope, left = _fit(steps[kept], errors[kept], 1)
    # Neighbours that err alike count as one. A random walk's line errs as if there were 0.6 of them in all.
    alike = max(0.0, left[1:] @ left[:-1] / (left @ left))
    independent = max(0.6, count * (1 - alike) / (1 + alike) - 4)
    return slope, 12 * (left @ left) / (count - 1) / independent / steps[kept].sum() ** 2
