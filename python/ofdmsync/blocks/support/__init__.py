# SPDX-License-Identifier: GPL-3.0-or-later
"""What the public blocks are built from: base classes, tags and messages, and the commands' own small blocks."""
