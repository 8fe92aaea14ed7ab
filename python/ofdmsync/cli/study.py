"""Run the paper's Monte Carlo study, and write its table and figures."""

import argparse
import contextlib
import dataclasses
import json
import math
import sys
from pathlib import Path

from ..dsp.choices import METHODS
from ..version import __version__
from . import options as shared

_MOST_POINTS = 1000
_FIGURES = [f"{name}.{kind}" for name in ("fig1", "fig2a", "fig2b", "convergence") for kind in ("png", "pdf")]
_RESULTS = ["settings.json", "mse.csv", "fig1.csv", "convergence.csv", *_FIGURES]


def _snrs(text: str) -> tuple[float, ...]:
    if ":" not in text:
        return tuple(sorted({shared.decibels(part) for part in text.split(",")}))
    parts = [shared.decibels(part) for part in text.split(":")]
    if len(parts) != 3 or parts[2] <= 0 or not 0 <= (parts[1] - parts[0]) / parts[2] < _MOST_POINTS:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}: write FIRST:LAST:STEP, rising, like 0:40:5, or a list")
    return tuple(round(parts[0] + i * parts[2], 6) for i in range(int((parts[1] - parts[0]) / parts[2] + 1e-9) + 1))


def _profile(text: str) -> tuple[float, ...] | None:
    from ..dsp import checks
    from ..dsp.channel.impairments import exponential_profile

    try:
        kind, *numbers = text.split(":")
        if kind == "flat":
            return None
        if kind not in ("paper", "exp"):
            powers = checks.profile([float(part) for part in text.split(",")])
        else:
            length, decay = [*map(float, numbers), 5.0, 5.0][:2]
            powers = checks.profile(
                exponential_profile(checks.integer("TAPS", length, 1, 8192), checks.number("DECAY", decay, 1e-3))
            )
        return None if powers is None else tuple(powers.tolist())
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}: write paper, flat, exp:TAPS:DECAY, or mean powers like 1,0.5"
        ) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--trials", type=shared.count, default=20_000, metavar="N", help="at each SNR (default 20000)")
    parser.add_argument("--snr", type=_snrs, default="0:40:5", help="FIRST:LAST:STEP or a list, in dB (default 0:40:5)")
    parser.add_argument(
        "--engine", choices=("numpy", "flowgraph"), default="numpy", help="equation (1), or the real blocks"
    )
    parser.add_argument("--methods", metavar="A,B", help=f"some of {','.join(METHODS)} (default: all)")
    parser.add_argument(
        "--profile", type=_profile, default="paper", help="paper, flat, exp:TAPS:DECAY, or mean powers like 1,0.5"
    )
    parser.add_argument("--workers", type=shared.count, default=0, metavar="N", help="processes (default: one a core)")
    shared.add_offsets(parser)
    shared.add_waveform(parser, "qpsk64", payload=False)


def run(options: argparse.Namespace) -> int:
    from ..io.files import replacing
    from ..io.mse_table import Table, write_table
    from ..progress import progress_bar
    from ..study import experiment, figures
    from ..study.settings import ERROR_TERMS, Study

    waveform = shared.waveform_from(options).with_payload(0)
    study = Study(
        waveform,
        options.cfo,
        options.sfo,
        options.snr,
        options.trials,
        options.seed,
        profile=options.profile,
        engine=options.engine,
    )
    if options.methods:
        study = dataclasses.replace(study, methods=tuple(dict.fromkeys(options.methods.replace(",", " ").split())))
    folder: Path = options.out
    folder.mkdir(parents=True, exist_ok=True)
    for name in _RESULTS:
        options.outputs.claim(folder / name, may_replace=True)
    table: Table = {}

    def save_tables() -> None:
        if len({snr for snr, _ in table}) == 1:  # an earlier run's results must not stay beside this run's settings
            for name in _RESULTS:
                (folder / name).unlink(missing_ok=True)
        described = {key: getattr(waveform, key) for key in ("name", "fft_len", "cp_len", "shared_prefix")}
        described |= {"carriers": waveform.carriers.tolist(), "training": [[x.real, x.imag] for x in waveform.training]}
        settings = {"version": 1, "gr_ofdmsync": __version__, **vars(study), "waveform": described}
        with replacing(folder / "settings.json") as scratch:
            scratch.write_text("{\n" + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in settings.items()) + "\n}\n")
        write_table(folder / "mse.csv", {key: score for key, score in table.items() if key[1] != ERROR_TERMS})
        terms = [(snr, *score.mean) for (snr, name), score in table.items() if name == ERROR_TERMS]
        rows = [f"{snr:g},{n:.4e},{e:.4e},{10 * math.log10(e / n):.2f}\n" for snr, n, e in terms]
        with replacing(folder / "fig1.csv") as scratch:
            scratch.write_text("snr_db,n_variance,e_variance,gap_db\n" + "".join(rows))

    try:
        with progress_bar(experiment.total_trials(study), "trials") as advance_to:
            points = experiment.points(study, options.workers or experiment.cores(), advance_to)
            with contextlib.closing(points):
                for point, rows in points:
                    if point is experiment.CONVERGENCE:
                        write_table(folder / "convergence.csv", rows, "symbols")
                        figures.draw_convergence(study, rows, folder)
                    else:
                        table |= rows
                        save_tables()
    finally:
        if table:
            figures.draw_paper(study, table, folder)
            done = len({snr for snr, _ in table})
            print(
                f"Wrote {done} of {len(study.snrs)} SNR points to {folder / 'mse.csv'}, with figures", file=sys.stderr
            )
    return 0
