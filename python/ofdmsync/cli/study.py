# SPDX-License-Identifier: GPL-3.0-or-later
"""Run the paper's Monte Carlo study, or a study of your own, and write its tables and figures.

Any one of --snr, --cfo, --sfo, --doppler, --linewidth and --training-symbols may be swept: write FIRST:LAST:STEP, or a
list with commas.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from ..dsp.choices import METHODS
from . import options as shared
from . import radio_options

_MOST_POINTS = 1000


def _values(read: Callable[[str], float]) -> Callable[[str], tuple[float, ...]]:
    """Return a reader of one number, a list, or FIRST:LAST:STEP."""

    def values(text: str) -> tuple[float, ...]:
        if ":" not in text:
            return tuple(sorted({read(part) for part in text.split(",")}))
        parts = [read(part) for part in text.split(":")]
        if len(parts) != 3 or parts[2] <= 0 or not 0 <= (parts[1] - parts[0]) / parts[2] < _MOST_POINTS:
            raise argparse.ArgumentTypeError(
                f"cannot read {text!r}: write FIRST:LAST:STEP, rising, like 0:40:5, or a list"
            )
        first, last, step = parts
        return tuple(round(first + i * step, 14) for i in range(int((last - first) / step + 1e-9) + 1))

    return values


def _profile(text: str) -> tuple[float, ...] | None:
    from ..dsp import checks
    from ..paper.channel import exponential_profile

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
    parser.add_argument(
        "--trials", type=shared.count, metavar="N", help="at each point (default 20000, or 300 packets)"
    )
    parser.add_argument(
        "--methods", metavar="A,B", help=f"some of {','.join(METHODS)} (default: all), and your own as FILE.py:NAME"
    )
    group = parser.add_argument_group("conditions")
    group.add_argument("--snr", type=_values(shared.decibels), help="in dB (default 0:40:5, or 20 in another sweep)")
    group.add_argument("--cfo", type=_values(float), default="0.212", help="in subcarriers (default 0.212)")
    group.add_argument("--sfo", type=_values(shared.ratio), help="as 112e-6 or 112ppm (the default)")
    group.add_argument("--doppler", type=_values(float), help="the largest Doppler shift, in subcarriers (default 0)")
    group.add_argument("--linewidth", type=_values(float), help="of the phase noise, in subcarriers (default 0)")
    group.add_argument("--training-symbols", type=_values(shared.count), metavar="M", help="(default 2)")
    group.add_argument(
        "--profile", type=_profile, default="paper", help="paper, flat, exp:TAPS:DECAY, or mean powers like 1,0.5"
    )
    shared.add_waveform(parser, "qpsk64", payload=False)
    parser.add_argument(
        "--engine", choices=("numpy", "flowgraph"), default="numpy", help="equation (1), or the real blocks"
    )
    parser.add_argument("--source", help="study the frames from this radio, named as for live, or in this recording")
    radio_options.add_radio(parser, "automatic, or mid-range on a USRP", needs_rate=False)
    radio_options.add_listening(parser)
    parser.add_argument("--no-convergence", action="store_true", help="leave out the tracker's convergence")
    parser.add_argument(
        "--packets", action="store_true", help="study packet error rates instead, against --snr and against --sfo"
    )
    parser.add_argument("--redraw", action="store_true", help="only draw the figures again, from the CSV files in DIR")
    parser.add_argument("--workers", type=shared.count, default=0, metavar="N", help="processes (default: one a core)")
    parser.add_argument("--seed", type=shared.count, default=0, help="of the random numbers (default 0)")


def run(options: argparse.Namespace) -> int:
    from . import study_runs

    if options.redraw:
        return study_runs.redraw(options)
    if options.source:
        return study_runs.on_the_air(options)
    return study_runs.packet_errors(options) if options.packets else study_runs.estimators(options)
