# SPDX-License-Identifier: GPL-3.0-or-later
"""Find preambles in a stream. A cheap `screen` sees every sample, and `verify` tests its candidates."""
