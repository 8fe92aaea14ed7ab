# SPDX-License-Identifier: GPL-3.0-or-later
"""What a cyclic prefix tells: it makes x[n + N] repeat x[n], turned by 2π times the CFO in subcarriers."""

import numpy as np

from .statistics import Estimate


def lag_products(x: np.ndarray, lag: int) -> np.ndarray:
    """Return x[n + lag]·x*[n]."""
    return x[lag:] * x[:-lag].conj()


def running_sums(values: np.ndarray, count: int) -> np.ndarray:
    """Return the sum of each `count` neighbouring values, in double precision."""
    sums = np.cumsum(np.r_[0, values], dtype=complex if np.iscomplexobj(values) else float)
    return sums[count:] - sums[:-count]


def prefix_cfo(products: np.ndarray, near: float = 0.0) -> Estimate:
    """Return the CFO in subcarriers, within half of one from `near`. Its variance comes from the products' scatter.

    `products` are independent lag products from inside prefixes, or sums of them.
    """
    total = complex(products.sum()) + 1e-30
    scatter = float(np.sum((products * (total.conjugate() / abs(total))).imag ** 2))
    variance = scatter / abs(total) ** 2 * products.size / max(products.size - 1, 1)
    turn = float(np.angle(total * np.exp(-2j * np.pi * near)))
    return Estimate(near + turn / (2 * np.pi), variance / (2 * np.pi) ** 2)
