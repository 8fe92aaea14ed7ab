# SPDX-License-Identifier: GPL-3.0-or-later
"""Compile everything for this computer now, so that no later run waits for it."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(options: argparse.Namespace) -> int:
    from .. import preparation

    preparation.prepare(preparation.EVERYTHING)
    for task in preparation.EVERYTHING:  # this also replaces what is damaged
        task.load()
    print("gr-ofdmsync is ready.")
    return 0
