"""The pseudo-random sequences that LTE and 5G NR share: 3GPP TS 36.211, 7.2, and TS 38.211, 5.2.1."""

from functools import lru_cache

import numpy as np

_SKIPPED = 1600  # bits of a Gold sequence


def m_sequence(first: list[int], *taps: int) -> np.ndarray:
    """Return the signs 1 − 2x of the sequence x(i + n) = Σ x(i + tap), from its n `first` bits."""
    bits = list(first)
    while len(bits) < 2 ** len(first) - 1:
        bits.append(sum(bits[tap - len(first)] for tap in taps) % 2)
    return 1.0 - 2 * np.array(bits)


@lru_cache(maxsize=2)
def _gold_masks(first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for these bits of the Gold sequence, its fixed part and the seed's bits that each one sums."""
    fixed, masks = [1] + [0] * 30, [1 << bit for bit in range(31)]
    for n in range(_SKIPPED + first + count - 31):
        fixed.append(fixed[n + 3] ^ fixed[n])
        masks.append(masks[n + 3] ^ masks[n + 2] ^ masks[n + 1] ^ masks[n])
    return np.array(fixed[-count:]), np.array(masks[-count:]) >> np.arange(31)[:, None] & 1


def gold_points(seeds: np.ndarray, first: int, count: int) -> np.ndarray:
    """Return `count` QPSK points for each seed, from the point `first` on."""
    fixed, masks = _gold_masks(2 * first, 2 * count)
    return (1.0 - 2 * (((seeds[..., None] >> np.arange(31) & 1) @ masks + fixed) % 2)).view(complex) / np.sqrt(2)
