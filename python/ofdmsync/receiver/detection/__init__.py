"""Find preambles in a stream. A cheap `screen` sees every sample, and `verify` tests its candidates."""
