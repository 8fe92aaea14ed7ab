"""Write SigMF metadata, with a frame's estimates as an annotation in the `ofdmsync` namespace."""

import heapq
import json
import tempfile
from collections.abc import Iterator
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from ...dsp.receiver.records import plain
from ...version import __version__
from ..files import writing_temporary
from .recording import Capture, log
from .sigmf_metadata import MAX_META_BYTES, START

_EXTENSION = {"name": "ofdmsync", "version": "1.1.0", "optional": True}
# These describe the bytes of the file that the metadata came from.
_LAYOUT_KEYS = (
    "core:sha512",
    "core:dataset",
    "core:trailing_bytes",
    "core:header_bytes",
    "core:metadata_only",
    "core:num_channels",
)


def _kept(section: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in section.items() if key not in _LAYOUT_KEYS}


class Metadata:
    """Collects a recording's metadata. Annotations wait on disk, so memory stays flat. `inherited` is kept."""

    def __init__(self, samp_rate: float | None, inherited: dict[str, Any] | None = None) -> None:
        inherited = inherited or {}
        self.info = {"core:recorder": f"gr-ofdmsync {__version__}", **_kept(inherited.get("global", {}))}
        self.info |= {"core:datatype": "cf32_le", "core:version": "1.2.6", "core:num_channels": 1}
        if samp_rate:
            self.info["core:sample_rate"] = samp_rate
        declared = self.info.get("core:extensions")
        others = (
            [each for each in declared if not (isinstance(each, dict) and each.get("name") == "ofdmsync")]
            if isinstance(declared, list)
            else []
        )
        self.info["core:extensions"] = [*others, _EXTENSION]
        self.captures = {each[START]: _kept(each) for each in inherited.get("captures", [])}
        offset = self.info.get("core:offset", 0)
        self._origin = offset if min(self.captures, default=0) >= offset else 0
        notes = (each for each in inherited.get("annotations", []) if isinstance(each, dict) and START in each)
        self._inherited = sorted((each for each in notes if "ofdmsync:cfo" not in each), key=lambda each: each[START])
        self._notes = tempfile.TemporaryFile("w+")  # noqa: SIM115 (lives as long as this object)
        self._room = MAX_META_BYTES - (1 << 20) - len(json.dumps(inherited))

    def add_capture(self, capture: Capture) -> None:
        entry = self.captures.setdefault(capture.start + self._origin, {START: capture.start + self._origin})
        if capture.frequency is not None:
            entry["core:frequency"] = capture.frequency
        if capture.time is not None and "core:datetime" not in entry:
            entry["core:datetime"] = f"{datetime.fromtimestamp(capture.time, timezone.utc):%Y-%m-%dT%H:%M:%S.%f}Z"

    def annotate(self, first: int, count: int, label: str, record: dict[str, Any]) -> None:
        """Add a frame. They must come in order."""
        if self._room < 0:
            return
        note = {START: max(0, first) + self._origin, "core:sample_count": count, "core:label": label}
        line = json.dumps(note | {f"ofdmsync:{key}": value for key, value in plain(record).items()})
        self._room -= len(line) + 6
        with writing_temporary("the annotations"):
            self._notes.write(line + "\n")
        if self._room < 0:
            log.warning(
                "the metadata has reached %d MiB: later frames are not annotated; use --json", MAX_META_BYTES >> 20
            )

    def _annotations(self) -> Iterator[dict[str, Any]]:
        self._notes.seek(0)
        return heapq.merge(self._inherited, map(json.loads, self._notes), key=lambda each: each[START])

    def write(self, path: Path) -> None:
        captures = [self.captures[start] for start in sorted(self.captures)] or [{START: 0}]
        head = json.dumps({"global": self.info, "captures": captures}, indent=2)
        with path.open("w") as stream:
            stream.write(head[:-2] + ',\n  "annotations": [')
            for number, note in enumerate(self._annotations()):
                stream.write(f"{',' if number else ''}\n    {json.dumps(note)}")
            stream.write("\n  ]\n}\n")
