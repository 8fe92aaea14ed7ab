"""The receive chain as blocks, which `demo`, `live` and `playback` share."""

from collections.abc import Callable

from gnuradio import blocks, gr

from ..blocks.support.meter import Meter
from ..blocks.support.rate_converter import rate_converter
from ..dsp.receiver.frame_records import Frames
from ..dsp.receiver.settings import Settings
from .runner import Flowgraph


class Receiver(Flowgraph):
    """source → down-conversion → the meter, with its counts and readings in `ledger`."""

    def __init__(self, settings: Settings, on_frames: Callable[[Frames], None] | None = None) -> None:
        super().__init__()
        self.settings, self._meter = settings, Meter(settings, on_frames)
        self.ledger, self.guard = self._meter._chain.ledger, self._meter._lock

    def attach(self, *source: gr.basic_block, crystal: float = 1.0) -> None:
        """Connect a source, or a chain of blocks that ends in one, to the receiver."""
        settings, chain = self.settings, list(source)
        if settings.swap_iq:
            chain.append(blocks.conjugate_cc())
        if settings.converter():
            chain.append(
                rate_converter(settings.samp_rate or 1.0, settings.step, settings.offset, crystal, settings.conversion)
            )
        self.connect(*chain, self._meter)
