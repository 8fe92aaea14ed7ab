"""Spread a study's batches over the cores, and gather them point by point."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor

from ..dsp.estimators.scoring import Score
from ..io.mse_table import Table
from . import convergence, trials
from .settings import Study

CONVERGENCE = None  # the point that stands for the tracker's part
Job = tuple[Study, float | None, int, int]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def total_trials(study: Study) -> int:
    return study.trials * len(study.snrs) + sum(convergence.batches(study))


def _run(job: Job) -> Table:
    study, snr_db, batch, count = job
    if snr_db is None:
        return convergence.run_batch(study, batch, count)
    return {(snr_db, name): score for name, score in trials.run_batch(study, snr_db, batch, count).items()}


def points(
    study: Study, workers: int, progress: Callable[[int], object]
) -> Generator[tuple[float | None, Table], None, None]:
    """Yield each SNR with its rows as it is finished, then CONVERGENCE with the tracker's."""
    sizes = {point: study.batches() for point in study.snrs} | {CONVERGENCE: convergence.batches(study)}
    jobs = [(study, point, batch, count) for point, counts in sizes.items() for batch, count in enumerate(counts)]
    # The workers fill the cores. One BLAS thread each also keeps the order of sums, and so the numbers, the same.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        # Workers inherit this, which leaves Ctrl-C to us from their first instruction on.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            results = pool.map(_run, jobs)
        finally:
            signal.signal(signal.SIGINT, handler)
        rows: Table = {}
        done = 0
        for (_, point, batch, count), result in zip(jobs, results):
            for key, score in result.items():
                rows.setdefault(key, Score()).merge(score)
            done += count
            progress(done)
            if batch + 1 == len(sizes[point]):
                yield point, rows
                rows = {}
    finally:
        for process in multiprocessing.active_children():
            process.kill()
        pool.shutdown(cancel_futures=True)
