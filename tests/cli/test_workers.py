# SPDX-License-Identifier: GPL-3.0-or-later
"""The study's worker processes: results in order, and an end at any moment."""

import itertools
import multiprocessing
import os
import signal
import time
from functools import partial

import pytest
from gnuradio.ofdmsync.cli.workers import in_workers
from gnuradio.ofdmsync.dsp.errors import InputError

LARGE = bytes(1 << 21)  # far more than a pipe holds


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))


def test_results_keep_their_order_and_few_jobs_run_ahead_of_a_slow_one():
    taken = []

    def jobs():
        yield partial(time.sleep, 1)
        for number in range(50):
            taken.append(number)
            yield partial(abs, -number)

    with in_workers(jobs(), 3) as results:
        assert next(results) is None and len(taken) < 12
        assert list(results) == list(range(50))


def test_workers_stop_with_large_jobs_and_results_on_their_way():
    jobs = itertools.chain([partial(bytes, LARGE)] * 4, [partial(time.sleep, 3600)], itertools.repeat(LARGE.upper))
    with in_workers(jobs, 2) as results:
        assert list(itertools.islice(results, 4)) == [LARGE] * 4
    assert not multiprocessing.active_children()


def test_a_killed_worker_is_an_error_and_no_wait():
    jobs = itertools.chain([partial(signal.raise_signal, signal.SIGKILL)], itertools.repeat(LARGE.upper))
    with pytest.raises(InputError, match="worker process has died"), in_workers(jobs, 2) as results:
        next(results)
    assert not multiprocessing.active_children()


def test_a_jobs_exception_is_raised_with_where_it_came_from():
    with pytest.raises(ValueError, match="'x'") as caught, in_workers([partial(int, "x")], 1) as results:
        next(results)
    assert "answer = job()" in str(caught.value.__cause__)
