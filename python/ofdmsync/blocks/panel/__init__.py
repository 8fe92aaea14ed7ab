# SPDX-License-Identifier: GPL-3.0-or-later
"""The Qt widgets of `offset_panel` and `mse_plot`."""

from ...dsp.errors import InputError, require


def require_qt(block: str) -> None:
    """Say what is missing, if a block cannot make its widget."""
    widgets = require("PyQt5.QtWidgets", block, "install python3-pyqt5")
    require("pyqtgraph", block, "install python3-pyqtgraph, or `pip install pyqtgraph`")
    if widgets.QApplication.instance() is None:
        raise InputError(f"{block} needs a QApplication: in GRC, set Generate Options to QT GUI")
