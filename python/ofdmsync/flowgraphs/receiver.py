"""The receive chain as blocks, which `demo`, `live` and `playback` share."""

from collections.abc import Callable
from typing import Any

from gnuradio import blocks, gr

from ..blocks.joint_ml_sync import joint_ml_sync
from ..blocks.offset_tracker import offset_tracker
from ..blocks.rate_converter import rate_converter
from ..dsp.receiver.ledger import Ledger
from ..dsp.receiver.records import Record
from ..dsp.receiver.settings import Settings
from .runner import Flowgraph


class Receiver(Flowgraph):
    """source → down-conversion → `joint_ml_sync` → `offset_tracker`, with their records in `ledger`."""

    def __init__(self, settings: Settings, on_frame: Callable[[Record], None] = lambda record: None) -> None:
        super().__init__()
        self.settings, self.ledger = settings, Ledger(settings, on_frame)
        waveform, rate = settings.waveform, settings.waveform_rate
        sync = joint_ml_sync(waveform, settings.method, rate, settings.max_cfo, settings.taps)
        sync._synchroniser.channels = []
        self._stages: list[Any] = [sync]
        self.listen(sync, self.ledger.add_preamble)
        if settings.track:
            self._stages.append(offset_tracker(waveform, samp_rate=rate))
            self.listen(self._stages[-1], self.ledger.add_payload)

    def attach(self, *source: Any, crystal: float = 1.0) -> None:
        """Connect a source, or a chain of blocks that ends in one, to the receiver."""
        settings, chain = self.settings, list(source)
        if settings.swap_iq:
            chain.append(blocks.conjugate_cc())
        if settings.converter():
            chain.append(rate_converter(settings.samp_rate or 1.0, settings.step, settings.offset, crystal))
        self.connect(*chain, *self._stages, blocks.null_sink(gr.sizeof_gr_complex))
