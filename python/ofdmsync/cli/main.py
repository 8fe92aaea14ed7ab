"""The `gr-ofdmsync` program. Each command's module loads its heavy libraries only when the command runs."""

import argparse
import logging
import os
import re
import signal
import sys
import traceback
from collections.abc import Sequence
from typing import Any, NoReturn

from ..version import __version__
from . import analyze, correct, demo, generate, grc, live, study, transmit

_COMMANDS = (demo, analyze, correct, generate, study, live, transmit, grc)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -20e-6 and -5MHz are values, not flags

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{record.levelname.lower()}: {record.message}"


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gr-ofdmsync", description="Measure and remove the CFO and SFO of an OFDM link.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        text = module.__doc__ or ""
        command = commands.add_parser(module.__name__.split(".")[-1], help=text.splitlines()[0], description=text)
        module.add_arguments(command)
        command.set_defaults(command=module.run)
    return parser


def main(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.getLogger("ofdmsync").handlers = [handler]
    logging.getLogger("ofdmsync").propagate = False
    try:
        status = options.command(options) or 0
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        return 0
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except ModuleNotFoundError as error:
        print(f"error: {error}: run this with the Python that has GNU Radio; the launcher finds it", file=sys.stderr)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
    except Exception:
        traceback.print_exc()
    return 1


def run(*prefix: str) -> NoReturn:
    """Run the command line, after `prefix`, and end the process even if a driver's thread is stuck."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # GNU Radio and the drivers log to standard output. Keep that for results alone.
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(2, 1)
    status = main([*prefix, *sys.argv[1:]])
    try:
        sys.stdout.flush()
    except OSError:
        os._exit(status)
    if "gnuradio.gr" in sys.modules:
        os._exit(status)
    sys.exit(status)
