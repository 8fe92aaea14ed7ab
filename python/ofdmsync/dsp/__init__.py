# SPDX-License-Identifier: GPL-3.0-or-later
"""Signal processing that knows nothing of OFDM standards: filters, resampling, statistics, and the Numba plumbing."""
