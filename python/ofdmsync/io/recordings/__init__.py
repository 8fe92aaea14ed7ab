# SPDX-License-Identifier: GPL-3.0-or-later
"""Read and write recordings, a file a format. `reader.open_recording` and `writer.Writer` are the ways in.

It imports `dsp` and the rest of `io`, but no GNU Radio.
"""
