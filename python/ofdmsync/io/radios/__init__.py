# SPDX-License-Identifier: GPL-3.0-or-later
"""Open radios through their stock GNU Radio blocks, at a rate that they can make.

It imports `dsp` and the rest of `io`.
"""
