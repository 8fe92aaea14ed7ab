# SPDX-License-Identifier: GPL-3.0-or-later
"""Open GNU Radio Companion with our blocks ready and able to run.

FILE is a flowgraph, or an example's name. An example is first copied to the current folder.
"""

import argparse
import os
import shutil
import sys
from pathlib import Path

from ..dsp.errors import InputError
from .installation import data_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="a .grc file, or an example such as offset_explorer")


def _flowgraph(name: str) -> Path:
    if Path(name).is_file():
        return Path(name)
    examples = {path.stem: path for path in data_folder("examples").glob("*.grc")}
    if Path(name).stem not in examples:
        raise InputError(f"there is no file {name}. The examples are {', '.join(sorted(examples))}")
    copy = Path(Path(name).stem + ".grc")
    if not copy.exists():
        shutil.copyfile(examples[copy.stem], copy)
    return copy


def run(options: argparse.Namespace) -> int:
    companion = shutil.which("gnuradio-companion")
    if not companion:
        raise InputError("gnuradio-companion is not on the PATH: install the package gnuradio")
    files = [str(_flowgraph(options.file))] if options.file else []
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise InputError("GRC needs a screen, and DISPLAY is not set: use ssh -X, or the headless commands")
    paths = [str(data_folder("grc")), *filter(None, [os.environ.get("GRC_BLOCKS_PATH")])]
    # GRC runs flowgraphs with its own interpreter, so start it with the one that can import us.
    os.execve(
        sys.executable, [sys.executable, companion, *files], os.environ | {"GRC_BLOCKS_PATH": os.pathsep.join(paths)}
    )
