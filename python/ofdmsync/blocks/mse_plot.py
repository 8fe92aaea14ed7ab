# SPDX-License-Identifier: GPL-3.0-or-later
"""The `mse_plot` block."""

import contextlib

from ..receiver.records import Record
from .panel import require_qt
from .support.base import Block
from .support.pmt_codec import from_message
from .support.tags import symbol


class mse_plot(Block):
    """Draws the `curves` of any number of `mse_probe` blocks, or of a `radio_study`, as the paper's Fig. 2.

    It shows only the points that have been measured, under a line on the study's progress. Make it in the Qt thread,
    and put `qwidget()` in a layout.

    Args:
        title: shown before the progress.
    """

    def __init__(self, title: str = "") -> None:
        super().__init__(None, None)
        require_qt("mse_plot")
        from .panel.curves import CurvesWidget

        self.message_port_register_in(symbol("curves"))
        self._widget = CurvesWidget(str(title), self._fetch)

    def qwidget(self) -> object:
        return self._widget

    def _fetch(self) -> list[Record]:
        port = symbol("curves")
        records = []
        for _ in range(self.gateway.nmsgs(port)):
            with contextlib.suppress(ValueError):
                records.append(from_message(self.gateway.delete_head_nowait(port)))
        return records
