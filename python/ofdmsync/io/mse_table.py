"""The CSV table of mean square errors that the study and `mse_probe` write."""

import csv
import os
import threading
import weakref
from pathlib import Path

from ..dsp.estimators.scoring import Score
from .files import Outputs, replacing

Table = dict[tuple[float, str], Score]
"""A score for each (SNR, method)."""

COLUMNS = "method cfo_mse sfo_mse cfo_mse_low cfo_mse_high sfo_mse_low sfo_mse_high trials missed"


def write_table(path: Path, table: Table, first_column: str = "snr_db") -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([first_column, *COLUMNS.split()])
        for (snr_db, method), score in sorted(table.items(), key=lambda item: item[0][0]):
            figures = (f"{value:.4e}" for value in (*score.mean, *score.interval.ravel()))
            # A spreadsheet would take such a label for a formula.
            label = "'" + method if method.lstrip().startswith(("=", "+", "-", "@")) else method
            writer.writerow([f"{snr_db:g}", label, *figures, score.count + score.missed, score.missed])


class SharedTable:
    """One file to which several probes add their rows."""

    _open: "weakref.WeakValueDictionary[Path, SharedTable]" = weakref.WeakValueDictionary()

    def __init__(self, path: Path) -> None:
        Outputs().claim(path, may_replace=True)
        self._path = path
        self._parts: dict[int, Table] = {}
        self._lock = threading.Lock()

    @classmethod
    def open(cls, name: str | os.PathLike) -> "SharedTable":
        path = Path(name).expanduser().resolve()
        return cls._open.get(path) or cls._open.setdefault(path, cls(path))

    def update(self, owner: int, rows: Table) -> None:
        with self._lock:
            self._parts[owner] = rows
            write_table(self._path, {key: score for part in self._parts.values() for key, score in part.items()})
