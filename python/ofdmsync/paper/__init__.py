# SPDX-License-Identifier: GPL-3.0-or-later
"""Y.-H. Kim's paper: its equations, its estimators, its bounds and its study.

Read `equations.py` beside the paper: it has (1), (2), (11) and (12) as they are printed. `bounds.py` has (19) to (23).
`kim.py` minimises (11) in compiled code, and `estimators.py` runs any method on rows of preambles. `study.py` and
`figures.py` reproduce the figures. The other files prepare the fit for samples from a real radio.
"""
