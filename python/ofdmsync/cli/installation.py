# SPDX-License-Identifier: GPL-3.0-or-later
"""Where the module's GRC blocks and examples are installed."""

from pathlib import Path

from ..dsp.errors import InputError

A_BLOCK = "ofdmsync_joint_ml_sync.block.yml"


_PACKAGE = Path(__file__).resolve().parent.parent


def data_folder(name: str) -> Path:
    """Return where the `grc` or `examples` files are: in a wheel's package, a checkout, or a CMake prefix."""
    shared = {"grc": "share/gnuradio/grc/blocks", "examples": "share/gnuradio/examples/ofdmsync"}[name]
    marker = {"grc": A_BLOCK, "examples": "loopback.grc"}[name]
    for folder in (_PACKAGE / name, _PACKAGE.parent.parent / name, *(parent / shared for parent in _PACKAGE.parents)):
        if (folder / marker).is_file():
            return folder
    raise InputError(f"the {name} files of gr-ofdmsync are missing: install it again")
