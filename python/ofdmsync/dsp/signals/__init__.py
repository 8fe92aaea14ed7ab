"""What is sent: `Waveform`, constellations, frames, and a file of facts for each standard.

A standard is data and a small header reader (see `standard`). It imports `kernels`.
"""
