"""The Monte Carlo experiment and its figures.

It imports `dsp` and `io`, and `flowgraphs` for the engine that runs the real blocks.
"""
