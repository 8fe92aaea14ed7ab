# SPDX-License-Identifier: GPL-3.0-or-later
"""Print where, below an install prefix, this Python looks for packages."""

import site
import sys
import sysconfig
from pathlib import Path

prefix = Path(sys.argv[1]).resolve()
searched = [Path(folder) for folder in (*site.getsitepackages(), site.getusersitepackages())]
usual = Path(sysconfig.get_path("purelib", "posix_prefix", {"base": str(prefix)}))
print(next((folder for folder in searched if folder.is_relative_to(prefix / "lib")), usual).relative_to(prefix))
