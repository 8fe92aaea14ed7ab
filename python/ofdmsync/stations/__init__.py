# SPDX-License-Identifier: GPL-3.0-or-later
"""One radio's crystal error, from LTE, 5G and broadcasts. `standards.py` lists them, and `scan.py` finds one."""
