# SPDX-License-Identifier: GPL-3.0-or-later
"""Run jobs in worker processes that can be stopped at any moment.

The standard library's pools share queues and locks between all workers. When one is stopped while a large job is on
its way, or a signal kills a worker that holds a lock, the pool waits for ever. Here each worker has a pipe of its own
and one job at a time, so there is nothing to wait for: stopping kills them.
"""

import contextlib
import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Generic, NamedTuple, TypeVar, cast

from .. import preparation
from ..dsp.errors import InputError

Result = TypeVar("Result")

_JOBS_AHEAD = 4  # for each worker. This limits the results that wait in memory behind a slow job
_THREAD_LIMITS = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"


class _Failure(NamedTuple):
    """What a job has raised. Pickling drops an exception's traceback, so that travels as text."""

    error: Exception
    traceback: str


def _serve(pipe: Connection) -> None:
    """Be a worker: answer each job with its result, until the main process is gone."""
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job = pipe.recv()
            try:
                answer = job()
            except Exception as error:
                answer = _Failure(error, traceback.format_exc())
            pipe.send(answer)


class _Dispatcher(Generic[Result]):
    """Hands numbered jobs to the idle workers, and collects their answers."""

    def __init__(self, jobs: Iterable[Callable[[], Result]], pipes: list[Connection]) -> None:
        self._jobs = enumerate(jobs)
        self._idle = list(pipes)
        self._busy: dict[Connection, int] = {}  # the number of each worker's job
        self._answers: dict[int, Result | _Failure] = {}
        self._most_ahead = _JOBS_AHEAD * len(pipes)

    def in_order(self) -> Iterator[Result]:
        due = 0
        while True:
            self._hand_out()
            if due in self._answers:
                answer = self._answers.pop(due)
                if isinstance(answer, _Failure):
                    raise answer.error from RuntimeError(f"in a worker process:\n{answer.traceback}")
                yield answer
                due += 1
            elif self._busy:
                self._collect()
            else:
                return

    def _hand_out(self) -> None:
        while self._idle and len(self._busy) + len(self._answers) < self._most_ahead:
            number, job = next(self._jobs, (0, None))
            if job is None:
                return
            pipe = self._idle.pop()
            with _alive():
                pipe.send(job)
            self._busy[pipe] = number

    def _collect(self) -> None:
        for pipe in cast("list[Connection]", wait(list(self._busy))):
            with _alive():
                self._answers[self._busy.pop(pipe)] = pipe.recv()
            self._idle.append(pipe)


@contextlib.contextmanager
def _alive() -> Iterator[None]:
    """A worker's pipe breaks only when the worker has died."""
    try:
        yield
    except (EOFError, OSError):
        raise InputError("a worker process has died: check any method of your own, and the free memory") from None


def _start(stack: contextlib.ExitStack) -> Connection:
    """Start a worker that dies when the stack closes, and return its pipe."""
    ours, theirs = multiprocessing.Pipe()
    stack.enter_context(ours)
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,), daemon=True)
    # The worker inherits this, which leaves Ctrl-C to us from its first instruction on.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        process.start()
        stack.callback(process.join)
        stack.callback(process.kill)
    finally:
        signal.signal(signal.SIGINT, handler)
        theirs.close()
    return ours


@contextlib.contextmanager
def in_workers(jobs: Iterable[Callable[[], Result]], count: int) -> Iterator[Iterator[Result]]:
    """Yield an iterator over the jobs' results, in order. A `count` of 0 starts one worker for each core."""
    # The workers fill the cores. One BLAS thread each also keeps the order of sums, and so the numbers, the same.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    with contextlib.ExitStack() as stack:
        pipes = [_start(stack) for _ in range(count or preparation.cores())]
        yield _Dispatcher(jobs, pipes).in_order()
