# SPDX-License-Identifier: GPL-3.0-or-later
"""Test radios, with the command that listens to them."""

import contextlib
import sys

import numpy as np
import pytest
import savers
from harness import PROGRAM, ROOT, execute, running


@pytest.fixture
def rtl_tcp(isolated, tmp_path):
    """Start a server. Return the command that listens to it, and the server's process."""
    with contextlib.ExitStack() as stack:

        def start(samples, *manner):
            path = savers.raw(tmp_path / "air.cu8", np.clip(samples.view(float), -1, 1).view(complex), "u1")
            script = ROOT / "tests/io/radios/rtl_tcp_server.py"
            server = stack.enter_context(running(*isolated, sys.executable, script, path, *manner))
            source = f"rtl_tcp:127.0.0.1:{int(server.stdout.readline())}"
            return [*isolated, *PROGRAM, "live", "--source", source, "--freq", "915MHz", "--rate", "1.024M"], server

        yield start


@pytest.fixture
def device(isolated, soapy_module, tmp_path):
    """Run `live` on the test device, through gr-soapy or gr-uhd."""

    def listen(driver, samples, arguments, *options):
        source = f"{driver}:driver=ofdmtest,file={savers.raw(tmp_path / 'air.cf32', samples, '<f4')}{arguments}"
        return execute(*isolated, *PROGRAM, "live", "--source", source, "--json", *options, env=soapy_module)

    return listen
