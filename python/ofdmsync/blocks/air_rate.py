# SPDX-License-Identifier: GPL-3.0-or-later
"""The `air_rate` block."""

from collections.abc import Callable

from gnuradio import gr

from ..dsp import checks
from ..dsp.errors import InputError
from ..io.radios.controls import Controls
from .support.plumbing import rate_converter


class air_rate(rate_converter):
    """Makes a radio work at the rate on the air, whatever rates it has.

    When it is connected, it sets the radio to a rate that the device can make. Then it resamples from or to that rate.

    Args:
        radio: a function that returns the UHD, Soapy or osmocom block. GRC may make that block after this one.
        samp_rate: the rate on the air, which both ends of the link share.
        transmit: whether the radio comes after this block.
        ppm: how fast the radio's crystal is, as `calibrate` gives it. This block then corrects the clock. To correct
            the tuner too, give the radio the frequency `freq / (1 + ppm * 1e-6)`.
    """

    def __init__(
        self, radio: Callable[[], gr.basic_block], samp_rate: float, transmit: bool = False, ppm: float = 0.0
    ) -> None:
        self._samp_rate = checks.number("samp_rate", samp_rate, 1)
        if not callable(radio):
            raise InputError("radio must be a function that returns the radio's block, such as lambda: source")
        super().__init__(1.0, crystal=1 + checks.number("ppm", ppm, -1000, 1000) * 1e-6)
        self._radio = radio
        self._transmit = transmit
        self._device_rate = 0.0

    def device_rate(self) -> float:
        """Return the rate that the radio was set to, or 0 before this block is connected."""
        return self._device_rate

    def to_basic_block(self) -> gr.basic_block:
        if not self._device_rate:
            self._device_rate = Controls(self._radio()).set_rate(self._samp_rate, self._transmit)
            self._step = (self._device_rate * self._crystal / self._samp_rate) ** (-1 if self._transmit else 1)
            self._reset()
        return super().to_basic_block()
