"""Signal processing that knows nothing of OFDM standards: filters, resampling, statistics, and the Numba plumbing."""
