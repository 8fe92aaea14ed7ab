# SPDX-License-Identifier: GPL-3.0-or-later
"""Headless top blocks, each also runnable with `python -m`.

It imports `blocks` and what lies below.
"""
