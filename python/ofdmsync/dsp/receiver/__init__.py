"""The receive chain on plain arrays: its settings, its stages, and the records that they give.

The blocks wrap the same stages. It may import all the rest of `dsp`.
"""
