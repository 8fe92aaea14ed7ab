"""Find frames: `screen` the stream, `verify` a candidate, and `scan` so that each frame is reported once.

`Synchroniser` is the way in. It knows no standard by name, and imports `estimators` and what lies below.
"""
