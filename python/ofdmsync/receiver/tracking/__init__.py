# SPDX-License-Identifier: GPL-3.0-or-later
"""Follow channel, CFO and SFO through a payload, by recursive least squares."""
