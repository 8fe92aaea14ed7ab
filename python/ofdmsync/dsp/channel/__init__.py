"""The paper's equation (1): the model itself, the same as a stream, resampling, and undoing it all.

It imports `signals` and `kernels`.
"""
