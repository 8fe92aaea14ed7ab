"""Write a recording: raw samples or a SigMF pair, to a file or to standard output."""

import contextlib
import sys
import threading
from pathlib import Path
from types import TracebackType
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..files import Outputs, beside, replacing, writing
from .formats import EXTENSIONS, RAW
from .recording import from_complex, log
from .sigmf_reader import DATA, META
from .sigmf_writer import Metadata


def sigmf_name(name: str) -> str:
    """Return the metadata file's name for either file of a pair, or for their common stem."""
    path = Path(name)
    return str(path.with_suffix(META)) if path.suffix.lower() in (META, DATA, ".sigmf") else name + META


class Writer:
    """A context in which samples are written. The files appear only if it ends well, unless `keep` is set.

    With `keep`, as for a live capture, whatever has been written is a whole recording at any time.
    """

    def __init__(
        self,
        target: str,
        samp_rate: float | None,
        outputs: Outputs,
        *,
        inherited: dict[str, Any] | None = None,
        keep: bool = False,
    ) -> None:
        self._path = Path(target)
        kind = "cf32" if target == "-" else EXTENSIONS.get(self._path.suffix.lower().lstrip("."))
        self.metadata = Metadata(samp_rate, inherited) if kind == "sigmf" else None
        if self._path.suffix.lower() == ".sigmf" and self._path.exists():
            raise InputError(f"{target} exists, and would hide the pair of files that is written: choose another name")
        if self.metadata:
            self._path, kind = self._path.with_suffix(DATA), "cf32"
        if kind not in RAW:
            raise InputError(
                f"cannot write {target}: end the name in {META}, .{', .'.join(list(RAW)[:5])}, "
                "or give - for standard output"
            )
        self._dtype, self._keep, self._piped = np.dtype(RAW[kind]), keep, target == "-"
        if not self._piped:
            for path in [self._path, self._path.with_suffix(META)] if self.metadata else [self._path]:
                outputs.claim(path)
        self._scratch = self._path if keep else beside(self._path)
        self.name = "standard output" if self._piped else str(self._path)
        self._lock = threading.Lock()
        self.count = self._clipped = 0

    def __enter__(self) -> "Writer":
        self._stream: IO[bytes] = sys.stdout.buffer if self._piped else self._scratch.open("wb")
        if self.metadata and self._keep:
            with replacing(self._path.with_suffix(META)) as scratch:
                self.metadata.write(scratch)
        return self

    def write(self, samples: np.ndarray) -> None:
        values, clipped = from_complex(samples, self._dtype)
        with self._lock, writing(self.name):
            self._stream.write(values.data)
            self.count += len(samples)
            self._clipped += clipped

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            with contextlib.suppress(*[InputError] * (error is not None)), self._lock, writing(self.name):
                self._stream.flush() if self._piped else self._stream.close()
            if not self._piped and (error is None or self._keep):
                self._publish()
        finally:
            if not self._keep and not self._piped:
                self._scratch.unlink(missing_ok=True)

    def _publish(self) -> None:
        """Neither file of a pair takes its name until both are whole."""
        if self.metadata:
            with replacing(self._path.with_suffix(META)) as scratch:
                self.metadata.write(scratch)
        self._scratch.replace(self._path)
        if self._clipped:
            log.warning("%d values were clipped to fit %s: write .cf32 to keep them", self._clipped, self._path)
