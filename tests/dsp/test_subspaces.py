# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import scipy.linalg
from gnuradio.ofdmsync.dsp.subspaces import orthonormal_basis


def test_a_basis_is_found_where_lapacks_fast_method_fails(rng, monkeypatch):
    """Which matrices it fails on depends on the processor and the number of threads, so here it fails on all."""
    matrix = rng.normal(size=(30, 4)) @ rng.normal(size=(4, 9))
    expected = scipy.linalg.orth(matrix)
    real = scipy.linalg.svd

    def failing(matrix, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return real(matrix, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", failing)
    basis = orthonormal_basis(matrix)
    assert basis.shape == (30, 4)
    np.testing.assert_allclose(basis @ basis.T, expected @ expected.T, atol=1e-12)
