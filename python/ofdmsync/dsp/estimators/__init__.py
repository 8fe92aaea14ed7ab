"""The paper. It imports `channel`, `signals` and `kernels`.

- (1), the received signal: `../channel/equation_1.py`
- (11), the joint ML cost: `kim.py`, and on its grid `grid_search.py`
- (12), the rival cost: `grid_search.py`
- (19)-(23), the bounds: `bounds.py`
- our own estimator: `time_ml.py`

`batch.py` runs any of them on rows of preambles.
"""
