# SPDX-License-Identifier: GPL-3.0-or-later
"""Offsets without a known preamble: against the samples that were sent, or from prefixes and carriers alone."""
