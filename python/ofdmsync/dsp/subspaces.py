# SPDX-License-Identifier: GPL-3.0-or-later
"""The singular value decomposition, and the orthonormal basis that it gives."""

import numpy as np
import scipy.linalg


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin U, the singular values and Vᴴ.

    LAPACK's fast method can fail where many singular values are alike, as they are for a channel's delays.
    """
    try:
        return scipy.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def orthonormal_basis(matrix: np.ndarray, least: float | None = None) -> np.ndarray:
    """Return columns that span the matrix's, without directions weaker than `least` of the strongest.

    By default it leaves out only what rounding gives.
    """
    vectors, sizes, _ = svd(matrix)
    return vectors[:, sizes > (least or np.finfo(float).eps * max(matrix.shape)) * sizes[0]]
