# SPDX-License-Identifier: GPL-3.0-or-later
"""The commands, one a file: arguments in, text out.

It may import all the rest, but no command imports another. Heavy libraries load only when a command runs.
"""
