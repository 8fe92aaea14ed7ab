# SPDX-License-Identifier: GPL-3.0-or-later
"""From samples to readings: detection → tracking → the clock. `chain.Chain` drives them."""
