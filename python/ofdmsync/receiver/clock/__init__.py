# SPDX-License-Identifier: GPL-3.0-or-later
"""Sort frames into transmitters, and combine each one's estimates into a reading."""
