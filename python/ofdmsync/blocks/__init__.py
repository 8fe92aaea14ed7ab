"""GNU Radio blocks, one a file: ports, tags and messages around an object of `dsp`.

It imports `measure`, `io` and `dsp`.
"""
