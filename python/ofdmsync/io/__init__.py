# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings, radios, waveform files and saved corrections. GNU Radio is loaded only when a radio is opened."""
