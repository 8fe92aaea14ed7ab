"""What our blocks share: they outlive their last Python reference, never hang on an error, and queue their output."""

import gc
import inspect
import logging
import threading
from collections import deque
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import gr

from ...dsp.receiver.records import Record
from .agreement import MESSAGE_KEY, Agreement
from .pmt_codec import from_message, to_messages
from .tags import FRAME_START, STREAM_END, TX_FRAME, symbol

log = logging.getLogger("ofdmsync")

WORK_DONE = -1
CHUNK = 1 << 17  # a call into Python costs as much as thousands of samples, so ask for buffers that hold this many
RECEIVER_CHUNK = 1 << 19  # a radio keeps its receiver's buffers empty, so there larger ones add no delay
_MOST_QUEUED = 20_000
_connected: set["Block"] = set()


class Tag(NamedTuple):
    offset: int
    name: str
    value: Any
    source: Any = pmt.PMT_F

    @staticmethod
    def of(tag: Any) -> "Tag":
        key = tag.key
        return Tag(tag.offset, pmt.symbol_to_string(key) if pmt.is_symbol(key) else str(key), tag.value, tag.srcid)


@cache
def collect_once(kind: type) -> None:
    """Call after a kind of block has loaded its kernels.

    That leaves so many new objects that Python soon makes a full collection, which would stall the stream for 70 ms.
    """
    gc.collect()


class Block(gr.basic_block):
    """A general block. After an error in `_work` it ends its stream, and keeps the exception in `error`."""

    def __init__(self, in_sig: Any, out_sig: Any) -> None:
        gr.basic_block.__init__(self, type(self).__name__, in_sig, out_sig)
        self.error: Exception | None = None
        self._lock = threading.RLock()
        self._complaints = 0
        self._quiet = False
        self._signature: Record = {}
        self._agreement: Agreement | None = None

    def to_basic_block(self) -> Any:
        """Called by `connect`. The scheduler holds no reference to a Python block, and crashes if it is collected.

        So the top block that connects this one keeps it. Inside a hierarchical block it is kept for good.
        """
        frame = inspect.currentframe()
        for _ in range(5):
            frame = frame.f_back if frame else None
            owner = frame.f_locals.get("self") if frame else None
            if isinstance(owner, gr.hier_block2 | gr.top_block):
                break
        kept = vars(owner).setdefault("_ofdmsync_blocks", set()) if isinstance(owner, gr.top_block) else _connected
        kept.add(self)
        return self.gateway.to_basic_block()

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        try:
            return self._work(input_items, output_items)
        except Exception as error:
            self._fail(error)
            return WORK_DONE

    def _work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        raise NotImplementedError

    def _fail(self, error: Exception) -> None:
        self.error = self.error or error
        if not self._quiet:
            log.error("%s stopped", type(self).__name__, exc_info=error)

    def _is_heard(self, port: str) -> bool:
        """Tell whether a port is connected. If it is not, its records need not be made."""
        return not pmt.is_null(self.gateway.message_subscribers(symbol(port)))

    def _publish(self, port: str, *records: Record) -> None:
        """Send records in one burst, so that the receiver's thread is woken once."""
        if self._is_heard(port):
            name, send = symbol(port), self.gateway.message_port_pub
            for message in to_messages(each if "reason" in each else each | self._signature for each in records):
                send(name, message)

    def _accept_estimates(self) -> None:
        """Open the `estimates` input, whose messages go to `_on_estimate`."""
        self.message_port_register_in(symbol("estimates"))
        self.set_msg_handler(symbol("estimates"), self._handle_estimate)

    def _on_estimate(self, record: Record) -> None:
        raise NotImplementedError

    def _handle_estimate(self, message: Any) -> None:
        try:
            # Message queues have no bound and hold no sender up, so a block that cannot keep pace has to skip.
            if self.gateway.nmsgs(symbol("estimates")) > _MOST_QUEUED:
                raise ValueError("messages come faster than it can read them")
            with self._lock:
                record = from_message(message)
                if self._agreement:
                    self._agreement.check(record.get(MESSAGE_KEY))
                self._on_estimate(record)
        except (ValueError, ArithmeticError) as error:
            self._complaints += 1
            if self._complaints <= 3:
                log.warning("%s ignored a message: %s", type(self).__name__, error)
        except Exception as error:
            self._fail(error)

    def _drain_estimates(self) -> None:
        """Handle what is still queued: the scheduler may end a block before its last messages."""
        port = symbol("estimates")
        for _ in range(self.gateway.nmsgs(port)):
            self._handle_estimate(self.gateway.delete_head_nowait(port))


class StreamBlock(Block):
    """Hands each piece of input and its tags to `_process`, and sends on what that passes to `_emit` and `_tag`."""

    _intake = CHUNK  # samples a call

    def __init__(self, inputs: int = 1, outputs: int = 1) -> None:
        super().__init__([np.complex64] * inputs, [np.complex64] * outputs)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        if inputs and outputs:
            self.set_min_output_buffer(0, 2 * max(CHUNK, self._intake))
        self._is_sink = not outputs
        if inputs:
            # We move tags ourselves, so the scheduler uses this rate for one thing: the size of the buffer before us.
            self.set_relative_rate(1, max(CHUNK, self._intake))
        self._backlog: deque[np.ndarray] = deque()
        self._read = self._emitted = self._written = 0

    def start(self) -> bool:
        """The rate has sized the buffer before us by now. A sink that kept it would wait for that buffer to fill."""
        if self._is_sink:
            self.set_relative_rate(1, 1)
        return True

    def stop(self) -> bool:
        if self._is_sink:
            self.set_relative_rate(1, max(CHUNK, self._intake))
        return True

    def _reset(self) -> None:
        """Begin a new stream at index 0."""
        raise NotImplementedError

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        """Take the input from index `_read` on."""
        raise NotImplementedError

    def _flush(self) -> None:
        """Give up what is held back: the stream has ended."""

    def _emit(self, samples: np.ndarray) -> None:
        if len(samples):
            self._backlog.append(samples)
            self._emitted += len(samples)

    def _tag(self, offset: int, name: str, value: Any, source: Any = pmt.PMT_F) -> None:
        self.gateway.add_item_tag(0, offset, symbol(name), value, source)

    def _mark_end(self) -> None:
        if self._backlog:
            self._tag(self._emitted - 1, STREAM_END, pmt.PMT_T)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._backlog else 1] * ninputs

    def _work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        gateway = self.gateway
        # A restart, and unlock() too, empties the buffers and begins the counts again.
        if (output_items and gateway.nitems_written(0) != self._written) or (
            input_items and gateway.nitems_read(0) != self._read
        ):
            self._restart(gateway.nitems_written(0) if output_items else 0)
        if not self._backlog and not self._refill(input_items):
            return WORK_DONE
        count = 0
        while self._backlog and count < len(output_items[0]):
            piece, room = self._backlog.popleft(), len(output_items[0]) - count
            if len(piece) > room:
                self._backlog.appendleft(piece[room:])
            output_items[0][count : count + len(piece)] = piece[:room]
            count += min(room, len(piece))
        self._written += count
        return count

    def _restart(self, written: int) -> None:
        self._backlog.clear()
        self._emitted = self._written = written
        self._read = self.gateway.nitems_read(0) if self.gateway.detail().ninputs() else 0
        with self._lock:
            self._reset()

    def _tags_in(self, count: int) -> list[Tag]:
        return list(map(Tag.of, self.gateway.get_tags_in_range(0, self._read, self._read + count)))

    def _refill(self, input_items: list[np.ndarray]) -> bool:
        """Process more input. A source overrides this, and returns False when it has no more."""
        samples = input_items[0][: self._intake]
        tags = sorted(self._tags_in(len(samples)), key=lambda tag: tag.offset)
        if self._agreement:
            self._agreement.check(next((tag.source for tag in tags if tag.name in (TX_FRAME, FRAME_START)), None))
        end = next((tag.offset for tag in tags if tag.name == STREAM_END), None)
        if end is not None:
            samples = samples[: end + 1 - self._read]
            tags = [tag for tag in tags if tag.offset <= end and tag.name != STREAM_END]
        with self._lock:
            self._process(samples, tags)
            self._read += len(samples)
            if end is not None:
                self._flush()
                self._mark_end()
        self.gateway.consume(0, len(samples))
        return True
