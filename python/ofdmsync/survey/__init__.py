# SPDX-License-Identifier: GPL-3.0-or-later
"""What a recording holds, and how to measure it. The findings are typed values, which `cli/` puts into words."""
