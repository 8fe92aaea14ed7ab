# SPDX-License-Identifier: GPL-3.0-or-later
"""What is sent: `Waveform`, constellations, and a file of facts for each standard."""
