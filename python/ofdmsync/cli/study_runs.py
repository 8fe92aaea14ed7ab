# SPDX-License-Identifier: GPL-3.0-or-later
"""What the `study` command runs: its batches in worker processes, and the tables and figures in its folder."""

import argparse
import contextlib
import itertools
import json
import logging
import math
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import preparation
from ..dsp.errors import InputError, NothingHeard
from ..io.files import Outputs, replacing, save_figure
from ..io.mse_table import Table, read_rows, table_rows, write_rows
from ..paper import figures
from ..paper.scoring import Score
from ..paper.study import ERROR_TERMS, PAPER_SNRS, Results, Study, methods_for, sweep
from ..progress import progress_bar, status_line
from ..receiver import convergence
from ..version import __version__
from . import options as shared
from . import radio_options

log = logging.getLogger("ofdmsync")
Result = TypeVar("Result")

_FIGURES = "fig1", "fig2a", "fig2b", "cost", "convergence"
_TABLES = "settings.json", "mse.csv", "fig1.csv", "timing.csv", "convergence.csv"
_RADIO_PACE = 100  # frames a second
_RADIO_SECONDS = 10.0
_COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7F3C8D", "#999999"
_STYLE = {
    "axes.prop_cycle": matplotlib.cycler(color=_COLOURS),
    "axes.grid": True,
    "grid.color": "0.85",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "axes.xmargin": 0.02,
    "savefig.dpi": 200,
}


@contextlib.contextmanager
def _in_workers(jobs: Iterable[Callable[[], Result]], workers: int) -> Iterator[Iterator[Result]]:
    """Yield the jobs' results in order. Only a few jobs wait at a time, however many there are."""
    workers = workers or preparation.cores()
    # The workers fill the cores. One BLAS thread each also keeps the order of sums, and so the numbers, the same.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    others = set(multiprocessing.active_children())
    # Workers inherit this, which leaves Ctrl-C to us from their first instruction on.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        pool = multiprocessing.get_context("spawn").Pool(workers)
    finally:
        signal.signal(signal.SIGINT, handler)
    processes = set(multiprocessing.active_children()) - others
    jobs = iter(jobs)

    def results() -> Iterator[Result]:
        waiting = deque(pool.apply_async(job) for job in itertools.islice(jobs, 4 * workers))
        while waiting:
            waiting[0].wait(1.0)
            if waiting[0].ready():
                waiting.extend(pool.apply_async(job) for job in itertools.islice(jobs, 1))
                yield waiting.popleft().get()
            elif not all(process.is_alive() for process in processes):
                raise InputError("a worker process has died: check any method of your own, and the free memory")

    with pool:
        yield results()


def _claim(outputs: Outputs, folder: Path, tables: Iterable[str], pictures: Iterable[str]) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in (*tables, *(f"{name}.{kind}" for name in pictures for kind in ("png", "pdf")))]
    for path in paths:
        outputs.claim(path, may_replace=True)
    return paths


def _draw(path: Path, title: str, *panels: Callable[[Axes], None]) -> None:
    """Write a figure as PNG and PDF. A user's own matplotlibrc goes before our style."""
    style = {key: value for key, value in _STYLE.items() if matplotlib.rcParams[key] == matplotlib.rcParamsDefault[key]}
    with matplotlib.rc_context(style):
        figure = Figure((6.0, 4.8) if len(panels) == 1 else (9.0, 4.0), layout="constrained")
        for draw, axes in zip(panels, np.ravel(figure.subplots(1, len(panels)))):
            draw(axes)
        figure.suptitle(title, fontsize="small")
        for kind in (".png", ".pdf"):
            save_figure(figure, path.with_suffix(kind))


def _conditions(folder: Path, swept: str) -> tuple[str, float]:
    """Return a study's settings as a figure's title, and its true SFO if that is fixed."""
    try:
        settings = json.loads((folder / "settings.json").read_text("utf-8-sig"))
        parts = {
            "waveform": f"N = {settings['waveform']['fft_len']}, K = {len(settings['waveform']['carriers'])}",
            "cfo": rf"$\varepsilon$ = {settings['cfo']:g}",
            "sfo": rf"$\eta$ = {settings['sfo'] * 1e6:g} ppm",
            "profile": f"{len(settings['profile'])} Rayleigh taps" if settings["profile"] else "flat channel",
        }
        parts |= {name: f"{name} {settings[name]:g}" for name in ("doppler", "linewidth") if settings.get(name)}
        if settings.get("training_symbols", 2) > 2:
            parts["training_symbols"] = f"M = {settings['training_symbols']}"
        parts["snr_db"] = f"{settings['snrs'][0]:g} dB"
    except (OSError, ValueError, LookupError, TypeError):
        return "", 0.0
    return ", ".join(text for name, text in parts.items() if name != swept), 0.0 if swept == "sfo" else settings["sfo"]


def _draw_estimators(folder: Path) -> None:
    rows = read_rows(folder / "mse.csv")
    swept = next(iter(rows[0]))
    conditions, sfo = _conditions(folder, swept)
    title = f"{conditions}, {rows[0]['trials']:,.0f} trials".removeprefix(", ")
    for name, offset in (("fig2a", "cfo"), ("fig2b", "sfo")):
        _draw(folder / name, title, partial(figures.draw_mse, rows=rows, swept=swept, offset=offset, sfo=sfo))
    if (folder / "fig1.csv").exists():
        _draw(
            folder / "fig1", title, partial(figures.draw_error_terms, rows=read_rows(folder / "fig1.csv"), swept=swept)
        )
    if (folder / "convergence.csv").exists():
        rows = read_rows(folder / "convergence.csv")
        title = f"{conditions}, {convergence.SNR_DB:g} dB, {rows[0]['trials']:,.0f} frames".removeprefix(", ")
        _draw(
            folder / "convergence",
            title,
            *(partial(figures.draw_convergence, rows=rows, offset=offset) for offset in ("cfo", "sfo")),
        )


def _draw_packets(folder: Path) -> None:
    tables = {swept: read_rows(folder / f"per_{name}.csv") for swept, name in (("snr_db", "snr"), ("sfo", "sfo"))}
    first, second = (rows[0] for rows in tables.values())
    title = (
        f"QPSK, {first['packets']:.0f} packets a point. Left: {first['bytes']:.0f} bytes at "
        f"{float(first['sfo']) * 1e6:g} ppm. Right: {second['bytes']:.0f} bytes at {second['snr_db']:g} dB"
    )
    _draw(
        folder / "per",
        title,
        *(partial(figures.draw_packet_errors, rows=rows, swept=swept) for swept, rows in tables.items()),
    )


def redraw(options: argparse.Namespace) -> int:
    folder: Path = options.out
    draws = [
        draw
        for name, draw in (("mse.csv", _draw_estimators), ("per_snr.csv", _draw_packets))
        if (folder / name).exists()
    ]
    if not draws:
        raise InputError(f"{folder} holds no mse.csv or per_snr.csv: give the folder of a study that has run")
    _claim(options.outputs, folder, (), (*_FIGURES, "per"))
    for draw in draws:
        try:
            draw(folder)
        except KeyError as error:
            raise InputError(
                f"a table in {folder} lacks the column {error}, or has it first: restore its titles"
            ) from None
    print(f"Drew the figures in {folder}", file=sys.stderr)
    return 0


def _methods(options: argparse.Namespace) -> list[str]:
    """Commas or spaces part them, but a file's name may hold spaces."""
    parts = [part.strip() for part in (options.methods or "").split(",")]
    return [name for part in parts for name in ([part] if ":" in part else part.split())]


def _study_from(options: argparse.Namespace) -> Study:
    waveform = shared.waveform_from(options).with_payload(0)
    swept, points = sweep(
        waveform,
        options.profile,
        snr_db=options.snr,
        cfo=options.cfo,
        sfo=options.sfo,
        doppler=options.doppler,
        linewidth=options.linewidth,
        training_symbols=options.training_symbols,
    )
    methods = _methods(options) or methods_for(waveform)
    study = Study(methods, swept, points, 20_000 if options.trials is None else options.trials, options.seed)
    if options.engine == "flowgraph":
        from ..flowgraphs.scored_link import score_link

        study.engine = score_link
    return study


def _write_settings(path: Path, study: Study) -> None:
    point = study.first
    waveform = point.waveform
    described = {key: getattr(waveform, key) for key in ("name", "fft_len", "cp_len", "shared_prefix")}
    described |= {"carriers": waveform.carriers.tolist(), "training": [[x.real, x.imag] for x in waveform.training]}
    settings = {
        "version": 1,
        "gr_ofdmsync": __version__,
        "waveform": described,
        "cfo": point.cfo,
        "sfo": point.sfo,
        "snrs": list(dict.fromkeys(point.snr_db for point in study.points.values())),
        "trials": study.trials,
        "seed": study.seed,
        "methods": study.methods,
        "profile": point.profile,
        "engine": "flowgraph" if study.engine else "numpy",
        "doppler": point.doppler,
        "linewidth": point.linewidth,
        "training_symbols": waveform.training_symbols,
        "swept": study.swept,
        "values": list(study.points),
    }
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in settings.items()]
    with replacing(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _write_tables(folder: Path, results: Results) -> None:
    _write_settings(folder / "settings.json", results.study)
    write_rows(folder / "mse.csv", results.rows())
    terms = []
    for value in results.finished:
        kim, rival = results.scores[value, ERROR_TERMS].mean.tolist()
        gap_db = round(10 * math.log10(rival / kim), 2)
        terms.append({results.study.swept: value, "n_variance": kim, "e_variance": rival, "gap_db": gap_db})
    if seconds := results.seconds():
        write_rows(
            folder / "timing.csv", [{"method": name, "seconds_per_estimate": value} for name, value in seconds.items()]
        )
    write_rows(folder / "fig1.csv", terms)


def estimators(options: argparse.Namespace) -> int:
    study = _study_from(options)
    study.warn()
    folder: Path = options.out
    options.outputs.protect(*(Path(str(method).rpartition(":")[0]) for method in study.methods if ":" in str(method)))
    paths = _claim(options.outputs, folder, _TABLES, _FIGURES)
    is_tracked = study.swept == "snr_db" and not options.no_convergence
    tracked = convergence.batches(study.first, study.trials) if is_tracked else []
    jobs: Iterable[Callable] = itertools.chain(
        (partial(study.run_batch, *batch) for batch in study.batches()),
        (partial(convergence.run_batch, study.first, study.seed, *batch) for batch in enumerate(tracked)),
    )
    results = Results(study)
    done = 0
    try:
        with (
            progress_bar(study.trials * len(study.points) + sum(tracked), "trials") as advance_to,
            _in_workers(jobs, options.workers) as batches,
        ):
            for (value, _, count), batch in zip(study.batches(), batches):
                advance_to(done := done + count)
                if results.add(value, batch):
                    for path in paths if len(results.finished) == 1 else ():
                        path.unlink(missing_ok=True)  # an earlier run's results must not stay beside these settings
                    _write_tables(folder, results)
            table: Table = {}
            for count, scores in zip(tracked, batches):
                advance_to(done := done + count)
                for key, score in scores.items():
                    table.setdefault(key, Score()).merge(score)
        if table:
            write_rows(folder / "convergence.csv", table_rows(table, "symbols"))
    finally:
        if results.finished:
            _conclude(folder, results)
    failed = [
        name
        for name in results.problems()
        if name in results.failures
        or not any(row["method"] == name and row["missed"] < row["trials"] for row in results.rows())
    ]
    return int(bool(failed))


def _conclude(folder: Path, results: Results) -> None:
    study = results.study
    _draw_estimators(folder)
    point = replace(study.first, snr_db=convergence.SNR_DB)
    preamble = point.draw(np.random.default_rng(study.seed), 1)[0][0]
    _draw(
        folder / "cost",
        f"One preamble at {point.snr_db:g} dB",
        partial(figures.draw_cost, preamble=preamble, waveform=point.waveform),
    )
    for problem in results.problems().values():
        log.warning("%s", problem)
    for name, seconds in results.seconds().items():
        print(f"{name}: {seconds * 1e6:.3g} µs an estimate", file=sys.stderr)
    kind = "SNR points" if study.swept == "snr_db" else "points"
    print(
        f"Wrote {len(results.finished)} of {len(study.points)} {kind} to {folder / 'mse.csv'}, with figures",
        file=sys.stderr,
    )


def packet_errors(options: argparse.Namespace) -> int:
    from ..flowgraphs import packet_study

    folder: Path = options.out
    if len(options.cfo) > 1:
        raise InputError("--packets sweeps --snr and --sfo: give --cfo one value")
    sweeps = packet_study.conditions(options.snr, options.sfo, options.cfo[0], options.trials, options.seed)
    paths = _claim(options.outputs, folder, [f"per_{name}.csv" for name in sweeps], ["per"])
    preparation.prepare(preparation.PACKETS)
    points = [point for points in sweeps.values() for point in points]
    tables: list[list[packet_study.PacketRow]] = []
    with (
        progress_bar(len(points), "points") as advance_to,
        _in_workers((partial(packet_study.run_point, point) for point in points), options.workers) as results,
    ):
        for rows in results:
            tables.append(rows)
            advance_to(len(tables))
    for path, swept, own in zip(paths, ("snr_db", "sfo"), sweeps.values()):
        rows = [row for point in own for row in tables[points.index(point)]]
        write_rows(path, [{swept: row.get(swept), **row} for row in rows])
    _draw_packets(folder)
    print(f"Wrote {paths[0]} and {paths[1]}, with a figure", file=sys.stderr)
    return 0


def on_the_air(options: argparse.Namespace) -> int:
    from ..blocks.radio_source import is_recording
    from ..blocks.radio_study import radio_study
    from ..blocks.support.plumbing import recording_source
    from ..flowgraphs.mse_study_radio import RadioStudyFlowgraph
    from ..io.radios.drivers import Radio, check_radio, open_radio
    from ..io.waveform_file import noted_waveform
    from ..receiver.settings import usual_rate
    from ..survey.request import Source

    recording = Source(options.source, options.rate).open() if is_recording(options.source) else None
    options.default_waveform = (recording and noted_waveform(recording)) or "qpsk64-sdr"
    waveform = shared.waveform_from(options)
    rate = recording.samp_rate if recording else options.rate
    if not rate:
        raise InputError(f"give the sample rate of {options.source} with --rate")
    shared.resolve_ppm(options, options.source)
    tuning = radio_options.tuning_from(options, rate)
    if recording:
        options.outputs.protect(*recording.paths)
    else:
        check_radio(tuning)
    paths = _claim(options.outputs, options.out, _TABLES, _FIGURES)
    own_rate = usual_rate(waveform, rate)
    study = radio_study(
        waveform, own_rate, _methods(options), options.snr or PAPER_SNRS, 0 if recording else _RADIO_PACE
    )

    def tick() -> None:
        if not recording:
            watchdog(flowgraph.samples)
        show(study.status())

    with radio_options.quiet_drivers(options.verbose), status_line() as show, contextlib.suppress(KeyboardInterrupt):
        radio = Radio(recording_source(recording), rate, None) if recording else open_radio(tuning)
        flowgraph = RadioStudyFlowgraph(
            radio, study, own_rate, options.duration or (None if recording else _RADIO_SECONDS)
        )
        watchdog = radio_options.Watchdog(options)
        flowgraph.execute(tick)
    if not study.table():
        raise NothingHeard(
            f"nothing was scored ({study.status()}). The truth needs {waveform.name} frames with a payload or a steady "
            "period: check --waveform and --rate with the command analyze or live"
        )
    for path in paths:
        path.unlink(missing_ok=True)
    write_rows(options.out / "mse.csv", table_rows(study.table()))
    _draw_estimators(options.out)
    print(f"{study.status()}. Wrote {options.out / 'mse.csv'}, with figures", file=sys.stderr)
    return 0
