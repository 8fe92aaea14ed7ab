"""A crystal's error from stations on the air: search for them, follow each, and weigh their CFOs against their SFOs.

A station's known symbols come again after a long lag, so they are the paper's two training symbols. `Calibrator` is the
way in. It imports `clock`, `estimators` and what lies below.
"""
