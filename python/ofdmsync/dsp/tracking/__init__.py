"""Follow a payload: predict, demodulate, decide and update for each symbol, then report.

`Tracker` is the way in. It knows no standard by name, and imports `estimators` and what lies below.
"""
