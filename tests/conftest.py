import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=15, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


class Captures:
    """The real Wi-Fi recordings, and the list of their frames."""

    def __init__(self, folder):
        self.folder = folder
        self.frames = json.loads((folder / "frames.json").read_text())

    def samples(self, name):
        return np.fromfile(self.folder / name, "<i2").astype(np.float32).view(np.complex64) / np.float32(32768)


@pytest.fixture(scope="session")
def captures():
    if not os.environ.get("OFDMSYNC_CAPTURES"):
        pytest.skip("set OFDMSYNC_CAPTURES to the folder of real recordings")
    return Captures(Path(os.environ["OFDMSYNC_CAPTURES"]))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder. That spares each case the seconds that imports take."""
    from gnuradio.ofdmsync.cli.main import main
    from harness import Outcome

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as error:
            status = error.code
        return Outcome(status, *capsys.readouterr())

    return call
