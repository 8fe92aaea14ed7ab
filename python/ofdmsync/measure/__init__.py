"""Whole jobs on a recording or an array: `analyze` and `calibrate`, with their diagnosis, text and plots.

It imports `io` and `dsp`, and never GNU Radio.
"""
