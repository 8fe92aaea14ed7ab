# SPDX-License-Identifier: GPL-3.0-or-later
"""Retune a radio as fast as it can follow, and sort its samples by the frequency that they were taken at.

No radio says when a retune has taken effect. So the delay is measured, by a pattern of gain steps that shows even
in noise. After that each command is sent without waiting for the one before, and its samples are cut out that much
later.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..dsp.errors import InputError
from ..dsp.sample_buffer import SampleBuffer

_LEAST_DWELL = 0.025  # seconds, in which a tuner's oscillator settles and a look is taken
_SHORT_DELAY = 0.2
_LONGEST_DELAY = 1.6
# For a radio whose gain steps do not show:
_ASSUMED_DELAY = 0.05
_ASSUMED_DWELL = 0.35
# Seconds of low, high and low gain, before it stays high. A command takes effect only between two buffers, and an
# RTL-SDR's last 55 ms, so a shorter step can vanish.
_PATTERN = 0.115, 0.18, 0.115
_ATTEMPTS = 3
_MOST_BACKLOG = 2.0  # seconds
_SAME_DELAY = 0.03
_SLICE = 0.002  # seconds over which the level is taken
_STEADY_SLICES = 48  # on each side of the pattern. Without them, one passing signal would match it
_CLEAR_STEP_DB = 1.5
_CLEAR_MATCH = 0.8
_MARGIN = 0.005  # seconds
_LATE_LIMIT = 3  # late commands in a row, after which the hops are made longer
_RECOVERY = 0.97  # of a lengthened hop, kept after each command that was in time


class Tuner(Protocol):
    samp_rate: float

    def tune(self, frequency: float) -> float:
        """Return the frequency that was set. Raise InputError if it is refused."""

    def dim(self, is_dimmed: bool) -> None:
        """Move the gain far from its own value, or back."""

    def burst(self) -> np.ndarray:
        """Wait for samples, and return them once no more follow at once."""


class Visit(NamedTuple):
    frequency: float
    seconds: float  # of samples that are wanted
    purpose: Hashable = None


@dataclass
class _Command:
    visit: Visit
    tuned: float
    count: int  # samples that had come when it was sent
    clock: float
    dwell: float
    lag: float = math.inf  # the least of the clock less the samples' own time, since then
    end: float = math.inf  # the count at the next command


class Hopper:
    """`on_samples` gets each visit, the frequency that was set, and its samples: none if the tuner refused."""

    def __init__(self, tuner: Tuner, on_samples: Callable[[Visit, float, np.ndarray], None]) -> None:
        self._tuner = tuner
        self._on_samples = on_samples
        self._rate = tuner.samp_rate
        self._stream = SampleBuffer()
        self.visits: deque[Visit] = deque()
        self._sent: deque[_Command] = deque()
        self._bursts: deque[int] = deque(maxlen=15)
        self.delay = _ASSUMED_DELAY
        self._is_measured = False
        self._dwell = _LEAST_DWELL
        self._late_count = 0
        self._least_dwell = _LEAST_DWELL

    @property
    def seconds(self) -> float:
        return self._stream.end / self._rate

    @property
    def is_idle(self) -> bool:
        return not (self.visits or self._sent)

    def _read(self) -> None:
        samples = self._tuner.burst()
        self._stream.append(samples)
        self._bursts.append(len(samples))
        lag = time.monotonic() - self.seconds
        for command in self._sent:
            command.lag = min(command.lag, lag)

    def _wait(self, seconds: float) -> None:
        until = self.seconds + seconds
        while self.seconds < until:
            self._read()

    def _delay_of(self, steps: list[int]) -> float | None:
        """Return the delay at which the level follows the gain's steps, if it does."""
        size = round(_SLICE * self._rate)
        first = steps[0] - _STEADY_SLICES * size
        x = self._stream.between(first, self._stream.end)
        levels = 10 * np.log10(x[: len(x) // size * size].reshape(-1, size)[:, ::4].var(axis=1) + 1e-20)
        pattern = np.searchsorted(steps, np.arange(first, steps[-1] + _STEADY_SLICES * size, size) + size // 2) % 2
        if len(levels) < len(pattern):
            return None
        windows = np.lib.stride_tricks.sliding_window_view(levels, len(pattern))
        swings = windows - windows.mean(axis=1, keepdims=True)
        pattern = pattern - pattern.mean()
        heights = np.abs(swings @ pattern) / (pattern @ pattern)
        matches = heights * np.linalg.norm(pattern) / (np.linalg.norm(swings, axis=1) + 1e-9)
        at = int(matches.argmax())
        is_clear = matches[at] > _CLEAR_MATCH and heights[at] > _CLEAR_STEP_DB
        is_past_peak = at < len(matches) - 8
        return at * _SLICE if is_clear and is_past_peak else None

    def _catch_up(self) -> None:
        """Read the samples that have piled up. Until then, commands that seem far apart would be sent all at once."""
        for _ in range(round(_MOST_BACKLOG / 0.1)):
            lag = time.monotonic() - self.seconds
            self._wait(0.1)
            if time.monotonic() - self.seconds > lag - 0.03:
                return

    def _time_pattern(self) -> float | None:
        self._catch_up()
        steps = []
        for number, seconds in enumerate((*_PATTERN, 0.06)):
            steps.append(self._stream.end)
            self._tuner.dim(number % 2 == 0)
            self._wait(seconds - _MARGIN * 2)
        while (delay := self._delay_of(steps)) is None and self.seconds < steps[-1] / self._rate + _LONGEST_DELAY:
            self._read()
        return delay

    def measure_delay(self) -> bool:
        """Put the visits off, and measure. Return whether the delay has changed, which makes earlier visits void.

        A long delay must come out the same twice, as other settings may have been on their way too.
        """
        self._put_off()
        earlier = self.delay if self._is_measured else math.inf
        before = self.delay
        for _ in range(_ATTEMPTS):
            if (delay := self._time_pattern()) is not None:
                self.delay = delay
                self._is_measured = True
                if delay < _SHORT_DELAY or abs(delay - earlier) < _SAME_DELAY:
                    break
                earlier = delay
        self._dwell = self._least_dwell = _LEAST_DWELL if self._is_measured else _ASSUMED_DWELL
        return abs(self.delay - before) > _SAME_DELAY

    def _put_off(self) -> None:
        self.visits.extendleft(command.visit for command in reversed(self._sent))
        self._sent.clear()

    def _send_next(self) -> None:
        last = self._sent[-1] if self._sent and math.isinf(self._sent[-1].end) else None
        if last:
            # Where samples come in large buffers, a command takes effect only between two of them.
            buffer = min(float(np.median(list(self._bursts))) / self._rate, 0.1)
            wanted = max(self._dwell, 0.8 * buffer, last.visit.seconds + self._dwell / 2)
            if self._stream.end < last.count + wanted * self._rate:
                return
            last.end = self._stream.end
        while self.visits:
            visit = self.visits.popleft()
            try:
                tuned = self._tuner.tune(visit.frequency)
            except InputError:
                self._on_samples(visit, visit.frequency, self._stream.samples[:0])
                continue
            return self._sent.append(_Command(visit, tuned, self._stream.end, time.monotonic(), self._dwell))

    def _deliver(self) -> None:
        """Take a visit's samples from the end of its time, as a command may be late and is never early."""
        while self._sent and (end := self._sent[0].end + (self.delay - _MARGIN) * self._rate) <= self._stream.end:
            command = self._sent.popleft()
            late = command.clock - command.lag - command.count / self._rate  # samples that were still on their way
            if late + command.visit.seconds + _MARGIN > (command.end - command.count) / self._rate:
                self.visits.appendleft(command.visit)
                self._late_count += command.dwell >= self._dwell  # one stall makes all that are on their way late
                if self._late_count >= _LATE_LIMIT:
                    self._dwell = max(1.5 * self._dwell, 0.06)
                    self._late_count = 0
                continue
            self._dwell = max(self._least_dwell, _RECOVERY * self._dwell)
            self._late_count = 0
            first = round(end - command.visit.seconds * self._rate)
            self._on_samples(command.visit, command.tuned, self._stream.between(first, round(end)).copy())
        self._stream.discard_before(self._sent[0].count if self._sent else self._stream.end)

    def step(self) -> None:
        """Read what has come, send the next command if it is due, and hand out the visits that are complete."""
        self._read()
        self._send_next()
        self._deliver()

    def stay(self, frequency: float) -> float:
        """Put the visits off, and tune there. Return the frequency that was set, once its samples are the next."""
        self._put_off()
        tuned = self._tuner.tune(frequency)
        self._wait(self.delay + max(0.0, self._dwell - _LEAST_DWELL) + 2 * _MARGIN)
        self._stream.discard_before(self._stream.end)
        return tuned
