# SPDX-License-Identifier: GPL-3.0-or-later
"""Compilation: its shortcuts, their fallbacks, and a cache that is damaged or interrupted."""

import os
import signal
import sys
import time

import pytest
from gnuradio.ofdmsync.dsp.kernels import numba_private
from harness import PROGRAM, running, succeed, until

# One small kernel with routines, against its plain Python, and then a function of the user's own.
SCRIPT = """
import numba, numpy as np
from gnuradio.ofdmsync.dsp.kernels import numba_private
{change}
from gnuradio.ofdmsync.dsp import spurs
tones = np.zeros(1, spurs._Tone)
tones["amplitude"], tones["frequency"] = 1, 0.3
x = np.exp(0.3j * np.arange(50)).astype(np.complex64)
spurs.subtract_tones(x, tones, 16)
assert abs(x).max() < 1e-4 and numba.njit(lambda n: np.floor(np.ones(n)).sum())(3) == 3
"""


@pytest.fixture
def environment(tmp_path):
    return os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}


def test_this_numba_has_the_shortcuts():
    assert numba_private.can_skip_inner_code() and numba_private.reference_counts(False)


def test_a_numba_that_differs_compiles_plainly(environment):
    change = "numba_private._Library = numba_private._OPTIONS = None"
    assert "compiling" in succeed(sys.executable, "-c", SCRIPT.format(change=change), env=environment).err


@pytest.mark.long
def test_a_damaged_cache_is_compiled_again(environment, tmp_path):
    def compiles():
        return "compiling" in succeed(sys.executable, "-c", SCRIPT.format(change=""), env=environment).err

    assert compiles()
    (index,), (data,) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.nbc")
    index.write_bytes(index.read_bytes()[:20])
    assert compiles()
    code = bytearray(data.read_bytes())
    code[len(code) // 10] ^= 1
    data.write_bytes(code)
    assert compiles() and not compiles()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_is_quiet_and_ends_the_workers(environment, number):
    with running(*PROGRAM, "prepare", env=environment) as process:
        assert "compiling" in process.stderr.readline()
        time.sleep(1)
        with open(f"/proc/{process.pid}/task/{process.pid}/children") as stream:
            workers = stream.read().split()
        os.killpg(process.pid, number)
        assert process.wait() == 130 and process.stderr.read().strip() == "interrupted"
    assert workers
    until(lambda: not any(os.path.exists(f"/proc/{each}") for each in workers))
