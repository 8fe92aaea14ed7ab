# SPDX-License-Identifier: GPL-3.0-or-later
"""GNU Radio blocks, one a file: ports, tags and messages around an object of the layers below."""
