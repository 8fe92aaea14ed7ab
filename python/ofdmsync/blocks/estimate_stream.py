"""The `estimate_stream` block."""

import time
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..dsp import checks
from .base import WORK_DONE, Block
from .messages import Record

_LINGER = 3.0  # seconds of output after the last message, so that a display is sure to draw it
_MOST_WAITING = 1 << 16


class estimate_stream(Block):
    """Turns chosen keys of any of our messages into float streams, for the stock Qt sinks.

    Args:
        keys: one output each. A key that a message lacks keeps its last value; before the first, that is NaN.
        vlen: above 1, each item is a vector: a key's last `vlen` values, or the key's own vector of that length.
        update_rate: items a second, as displays want them. 0 gives one item a message.
    """

    def __init__(self, keys: Sequence[str] = ("cfo", "sfo_ppm"), vlen: int = 1, update_rate: float = 0.0) -> None:
        keys = keys.replace(",", " ").split() if isinstance(keys, str) else keys
        if not isinstance(keys, list | tuple) or not keys or not all(isinstance(key, str) for key in keys):
            raise ValueError(f"keys must list message keys, such as ['cfo', 'sfo_ppm'], not {keys!r}")
        vlen = checks.integer("vlen", vlen, 1, 1 << 16)
        super().__init__(None, [(np.float32, (vlen,))] * len(keys))
        self._keys = list(keys)
        self._update_rate = checks.number("update_rate", update_rate, 0, 1e4)
        self._values = np.full((len(keys), vlen), np.nan, np.float32)
        self._waiting: deque[np.ndarray] = deque(maxlen=_MOST_WAITING // vlen)
        self._accept_estimates()
        self.start()

    def start(self) -> bool:
        self._due = self._heard = time.monotonic()
        return True

    def _on_estimate(self, record: Record) -> None:
        if record.get("primary") is False or not any(key in record for key in self._keys):
            return
        values = self._values.copy()
        for row, key in zip(values, self._keys):
            value = np.asarray(record.get(key, row[-1]))
            if value.dtype.kind not in "biufc" or value.shape not in ((), row.shape):
                raise ValueError(f"its {key} is neither a number nor a vector of vlen = {len(row)}")
            with np.errstate(over="ignore"):
                value = (np.abs(value) if value.dtype.kind == "c" else value).astype(np.float32)
            if value.ndim or np.isnan(row[-1]):
                row[:] = value
            else:
                row[:] = np.append(row[1:], value)
        self._values, self._heard = values, time.monotonic()
        if not self._update_rate:
            self._waiting.append(values)

    def _work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        self._drain_estimates()
        if self._update_rate:
            if self.gateway.finished() and time.monotonic() > self._heard + _LINGER:
                return WORK_DONE
            time.sleep(max(0.0, self._due - time.monotonic()))
            self._due = max(self._due + 1 / self._update_rate, time.monotonic() - 1)
            self._waiting.append(self._values)
        count = min(len(self._waiting), len(output_items[0]))
        for item in range(count):
            for out, row in zip(output_items, self._waiting.popleft()):
                out[item] = row
        return count
