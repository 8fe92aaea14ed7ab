# SPDX-License-Identifier: GPL-3.0-or-later
"""What the commands that open a radio share."""

from __future__ import annotations

import argparse
import os
import shlex
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..dsp.errors import InputError, NothingHeard, RadioError
from . import options as shared

if TYPE_CHECKING:
    from ..io.radios.drivers import Tuning

_LAST_WORDS = 2000  # bytes of the drivers' output that a failure shows


def add_device(parser: argparse.ArgumentParser, gain: str) -> None:
    parser.add_argument("--gain", type=shared.decibels, metavar="DB", help=f"(default: {gain})")
    parser.add_argument("--antenna", metavar="NAME", help="the radio's port")
    parser.add_argument("--verbose", action="store_true", help="show what the radio's driver prints")


def add_radio(parser: argparse.ArgumentParser, gain: str, needs_rate: bool = True) -> None:
    hertz = shared.positive_hertz
    parser.add_argument("--freq", type=hertz, metavar="HZ", help="centre frequency; needed for all but ZeroMQ")
    parser.add_argument(
        "--rate", type=hertz, required=needs_rate, metavar="HZ", help="sample rate on the air, such as 1.024M"
    )
    parser.add_argument(
        "--duration", type=shared.seconds, metavar="S", help="stop after this much signal (default: at Ctrl-C)"
    )
    add_device(parser, gain)


def add_listening(parser: argparse.ArgumentParser) -> None:
    shared.add_ppm(parser)
    parser.add_argument("--bias-tee", action="store_true", help="power an RTL-SDR's antenna port")
    parser.add_argument(
        "--timeout",
        type=shared.seconds,
        default=5.0,
        metavar="S",
        help="give up after this long without samples (default 5)",
    )


def tuning_from(options: argparse.Namespace, rate: float) -> Tuning:
    from ..io.radios.drivers import Tuning

    return Tuning(
        options.source, rate, options.freq, options.gain, options.antenna, False, options.ppm or 0.0, options.bias_tee
    )


def transmitter_tuning(options: argparse.Namespace) -> Tuning:
    from ..io.radios.drivers import Tuning

    shared.resolve_ppm(options, options.sink)
    return Tuning(
        options.sink, options.rate, options.freq, options.gain, options.antenna, transmit=True, ppm=options.ppm or 0.0
    )


def resampling_note(device_rate: float, rate: float) -> str:
    return f", resampled at the radio's {device_rate / 1e6:.7g} MS/s" if abs(device_rate / rate - 1) > 1e-7 else ""


def check_alive(options: argparse.Namespace, heard_at: float, samples: int) -> None:
    if time.monotonic() - heard_at > options.timeout:
        raise RadioError(
            f"{options.source} {'has stalled' if samples else 'sends nothing'}: no samples for {options.timeout:g} s. "
            "Check the cable or the sender, and start again; --timeout waits longer"
        )


class Watchdog:
    """Call it often with the count of samples so far. It raises once that has stood still for --timeout."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._samples = 0
        self._heard_at = time.monotonic()

    def __call__(self, samples: int) -> None:
        if samples != self._samples:
            self._samples = samples
            self._heard_at = time.monotonic()
        check_alive(self._options, self._heard_at, samples)


def lost_connection(options: argparse.Namespace) -> InputError:
    return RadioError(f"the connection to {options.source} was lost: check the cable or the server, and start again")


@contextmanager
def quiet_drivers(verbose: bool) -> Iterator[None]:
    """Hold back what libraries write to the process's own streams, and show its end only if the radio fails."""
    if verbose or sys.stderr is sys.__stderr__:
        yield
        return
    with tempfile.TemporaryFile() as chatter:
        saved = {number: os.dup(number) for number in (1, 2)}
        for number in saved:
            os.dup2(chatter.fileno(), number)
        try:
            yield
        except NothingHeard:
            raise
        except Exception:
            chatter.seek(max(0, chatter.seek(0, os.SEEK_END) - _LAST_WORDS))
            for line in filter(str.strip, chatter.read().decode(errors="replace").splitlines()):
                print(f"driver: {line}", file=sys.stderr)
            raise
        finally:
            for number, copy in saved.items():
                os.dup2(copy, number)
                os.close(copy)


def radio_advice(error: InputError, options: argparse.Namespace) -> str:
    """Return the sentences to add to an error that came from a radio, if it did."""
    source = getattr(options, "source", None)
    if not source or not isinstance(error, RadioError | NothingHeard) or os.path.exists(source):
        return ""
    from ..io.radios.drivers import driver_of
    from ..io.radios.quirks import quirks_of

    check = quirks_of(driver_of(source)).if_silent if isinstance(error, NothingHeard) else ""
    return f"{f'. {check}' * bool(check)}. `gr-ofdmsync doctor --source {shlex.quote(source)}` checks the radio"
