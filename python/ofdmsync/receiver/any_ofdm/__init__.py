"""Offsets without a known preamble: against the samples that were sent, or from prefixes and carriers alone."""
