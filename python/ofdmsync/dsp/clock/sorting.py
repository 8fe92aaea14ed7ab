"""Sort frames into transmitters by their CFO."""

from collections import OrderedDict

from .. import checks
from ..signals.waveform import Waveform
from .transmitter import AUTO, Observation, Reading, Transmitter

ASSUMED_RATE = 1e6  # turns samples into seconds when the sample rate is unknown
_MOST_TRANSMITTERS = 32
_RECENT_FRAMES = 200
_MOST_AWAITED = 20_000  # frames whose tracked estimate may still come
_ODD_PREAMBLE = 0.1  # subcarriers by which a glitch can throw one preamble off


class Clock:
    """Follows each transmitter's offsets.

    A lone preamble near a transmitter's CFO is that one's guest: it counts as its frame and changes nothing, until its
    payload or a second frame shows that there is another transmitter.
    """

    def __init__(
        self, waveform: Waveform, samp_rate: float | None = None, frame_period: float | str | None = None
    ) -> None:
        self._waveform = waveform
        self._rate = checks.optional_positive("samp_rate", samp_rate) or ASSUMED_RATE
        self._period = AUTO if frame_period == AUTO else checks.optional_positive("frame_period", frame_period)
        if isinstance(self._period, float) and self._period < waveform.preamble_len:
            raise ValueError(f"frame_period counts samples, so it must be at least {waveform.preamble_len}")
        self._next_number = 0
        self.reset()

    def reset(self) -> None:
        """Forget all transmitters, as is right after a retune."""
        self._transmitters: list[Transmitter] = []
        self._owners: OrderedDict[int, Transmitter] = OrderedDict()
        self._hosts: dict[Transmitter, Transmitter] = {}
        self._primary: Transmitter | None = None

    def interrupt(self) -> None:
        """Say that samples were dropped before the next frame."""
        for transmitter in self._transmitters:
            if transmitter.arrivals:
                transmitter.arrivals.interrupt()

    def _match(self, seen: Observation, other_than: Transmitter | None = None) -> Transmitter | None:
        """Within reach of two, the busier one wins, so that an outlier never grows into a twin."""
        near = [each for each in self._transmitters if each is not other_than and each.distance(seen) <= 1]
        return max(near, key=lambda each: each.activity, default=None)

    def _forget(self, transmitter: Transmitter) -> None:
        self._transmitters.remove(transmitter)
        self._hosts = {guest: host for guest, host in self._hosts.items() if transmitter not in (guest, host)}

    def _new_frame(self, seen: Observation) -> Transmitter:
        transmitter = self._match(seen)
        if transmitter is None:
            if len(self._transmitters) == _MOST_TRANSMITTERS:
                self._forget(min(self._transmitters, key=lambda each: each.activity))
            transmitter = Transmitter(self._waveform, self._rate, self._period)
            self._transmitters.append(transmitter)
        for each in self._transmitters:
            each.activity *= 1 - 1 / _RECENT_FRAMES
        transmitter.count(seen.start)
        self._owners[seen.start] = transmitter
        if len(self._owners) > _MOST_AWAITED:
            self._owners.popitem(last=False)
        return transmitter

    def _owner(self, seen: Observation) -> Transmitter:
        """A frame belongs to one transmitter, however many estimates of it come."""
        owner = self._owners.pop(seen.start, None)
        if owner is None or owner not in self._transmitters:
            return self._new_frame(seen)
        better = self._match(seen, owner) if owner.is_doubtful else None
        if better is None:
            return owner
        self._forget(owner)
        better.count(seen.start)
        return better

    def _seat(self, transmitter: Transmitter) -> None:
        """Make it a guest, or no longer one."""
        self._hosts.pop(transmitter, None)
        if transmitter.is_doubtful:
            gaps = {each: abs(each.cfo()[0] - transmitter.cfo()[0]) for each in self._transmitters if each.frames >= 3}
            if gaps and min(gaps.values()) < _ODD_PREAMBLE:
                self._hosts[transmitter] = min(gaps, key=lambda each: gaps[each])

    def number(self, transmitter: Transmitter) -> int:
        if transmitter.number is None:
            transmitter.number, self._next_number = self._next_number, self._next_number + 1
        return transmitter.number

    def reading(self, transmitter: Transmitter) -> Reading:
        guests = list(self._hosts.values()).count(transmitter)
        return transmitter.reading(self.number(transmitter), transmitter is self._primary, guests)

    def add(self, seen: Observation) -> Transmitter:
        """Take in an estimate, and return its transmitter, which `reading` describes."""
        tiny = 1e-12  # noiseless frames must not divide by zero
        if min(seen.cfo_std, seen.sfo_std) < tiny or seen.timing is not None and seen.timing_std < 1e-4:
            seen = seen._replace(
                cfo_std=max(seen.cfo_std, tiny), sfo_std=max(seen.sfo_std, tiny), timing_std=max(seen.timing_std, 1e-4)
            )
        transmitter = self._owner(seen)
        transmitter.add(seen)
        self._seat(transmitter)
        # The margin keeps two transmitters that take turns from swapping places at every frame.
        if self._primary is None or transmitter.activity > 1.5 * self._primary.activity + 0.4:
            self._primary = transmitter
        return self._hosts.get(transmitter, transmitter)

    def readings(self) -> list[Reading]:
        """Return each transmitter's reading, the one with most frames first. Strays beside a real one are left out."""
        for each in self._transmitters:
            self._seat(each)
        ranked = sorted((each for each in self._transmitters if each not in self._hosts), key=lambda each: -each.frames)
        return [self.reading(each) for each in ranked if each.frames >= 3 or ranked[0].frames < 10]
