"""Combine frames' estimates into a reading of each transmitter's offsets, and keep a radio's time.

It imports `estimators` and what lies below.
"""
