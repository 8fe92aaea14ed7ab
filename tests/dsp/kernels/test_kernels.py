"""The machinery under the kernels."""

import numba
import numpy as np
import pytest
from gnuradio import ofdmsync
from gnuradio.ofdmsync.dsp.kernels.fft import fft, make_plan
from harness import SDR
from oracle import Transmission, noise


@pytest.mark.parametrize("size", [2, 8, 12, 64, 128, 1536])
def test_the_fft_agrees_with_numpy(rng, size):
    x, out = rng.normal(size=(size, 2)) @ [1, 1j], np.empty(size, complex)
    fft(x.copy(), out, make_plan(size))
    np.testing.assert_allclose(out, np.fft.fft(x), atol=1e-8)


def test_numba_knows_each_kernels_arguments_again(rng, monkeypatch):
    """Each time that it does not, it spends a quarter of a millisecond, and keeps some memory for good."""
    waveform = SDR.with_payload(6, "qpsk")
    samples, _ = Transmission(waveform, 20, 300, rng).receive(cfo=0.2)
    samples = samples + noise(rng, len(samples), 30)
    ofdmsync.analyze(samples, waveform, samp_rate=20e6, track=True)
    unknown, dispatcher = [], numba.core.dispatcher.Dispatcher
    work_out = dispatcher.typeof_pyval
    monkeypatch.setattr(dispatcher, "typeof_pyval", lambda self, value: unknown.append(self) or work_out(self, value))
    assert len(ofdmsync.analyze(samples, waveform, samp_rate=20e6, track=True).frames) == 20
    assert not unknown
