# SPDX-License-Identifier: GPL-3.0-or-later
"""All that knows about Numba and LLVM: the decorators, the FFT and vector arithmetic.

It knows nothing of radio, and imports nothing else of ours.
"""
