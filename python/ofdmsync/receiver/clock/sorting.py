# SPDX-License-Identifier: GPL-3.0-or-later
"""Sort frames into transmitters, by their CFO or their address, and run each transmitter's filters.

A lone preamble near a transmitter's CFO is attached to that transmitter, its host. It counts as the host's frame and
changes nothing, until its payload or a second frame shows that there is another transmitter.
"""

import numpy as np

from ...dsp.kernels.jit import Struct, kernel, routine
from .drift import DriftFilter, add, distance, value_at

ESTABLISHED = 3  # frames, from which on a transmitter is no stray
_RECENT_FRAMES = 200  # over which activity is counted
_ODD_PREAMBLE = 0.1  # subcarriers by which a glitch can throw one preamble off
_CLASH = 4.0  # deviations between the preambles' CFO and the tracked one
# In activity, so that two transmitters that take turns do not swap places:
_LEAD = 1.5
_HEAD_START = 0.4


class Sfos(Struct):
    """A transmitter's η from its preambles and from its payloads, with their variances."""

    preambles: float
    preambles_var: float
    payloads: float
    payloads_var: float


class Observation(Struct):
    """One estimate of one frame. Sorting fills in the last three fields."""

    start: int
    cfo: float
    cfo_std: float
    sfo: float
    sfo_std: float  # infinite if there is none
    is_tracked: bool  # else it is a preamble's, and has a timing
    timing: float
    timing_std: float
    kind: int  # of its channel, or -1 if it has none. Frames of different kinds may leave by different antennas
    address: int  # or 0
    owner: int  # the serial of its transmitter, or 0
    credited: int  # the same, or that of its host
    sfos: Sfos  # its transmitter's, after it


class Source(Struct):
    """One transmitter's filters, and what they give at its last frame."""

    serial: int  # never used again; 0 in a free slot
    address: int
    frames: int
    last: int
    activity: float
    host: int
    cfo: float
    cfo_var: float
    sfos: Sfos
    preamble_cfo: DriftFilter
    tracked_cfo: DriftFilter
    preamble_sfo: DriftFilter
    tracked_sfo: DriftFilter


class Register(Struct):
    rate: float
    by_address: bool
    serials: int  # given out so far
    used: int  # slots
    primary: int  # the slot of the transmitter heard most of late
    noted: int  # frames so far in the ring `owners`, whose rows hold a start, a slot and a serial


@routine
def _is_doubtful(source: Source) -> bool:
    """Tell whether all that is known of it is one preamble."""
    return source.frames == 1 and not source.tracked_cfo.count and not source.address


@routine
def _match(seen: Observation, sources: np.ndarray, register: Register, other_than: int) -> int:
    """Return the slot that a frame belongs to, or -1. Of two that fit, the busier wins."""
    best = -1
    fitting = 0
    time = seen.start / register.rate
    variance = seen.cfo_std**2
    for i in range(register.used):
        each = sources[i]
        near = min(
            distance(each.preamble_cfo, time, seen.cfo, variance),
            distance(each.tracked_cfo, time, seen.cfo, variance),
        )
        if each.serial and i != other_than and (each.address == seen.address if seen.address else near <= 1):
            best = i if best < 0 or each.activity > sources[best].activity else best
            fitting = fitting + 1
    return -1 if register.by_address and fitting > 1 else best


@routine
def _new_source(seen: Observation, sources: np.ndarray, register: Register) -> int:
    """Return a free slot, or that of the least active transmitter. The last slot is a blank to copy."""
    slot = 0
    for i in range(register.used):
        slot = i if sources[i].activity < sources[slot].activity else slot
    if register.used < len(sources) - 1 and sources[slot].serial or not register.used:
        slot = register.used
        register.used = register.used + 1
    register.serials += 1
    sources[slot] = sources[-1]
    sources[slot].serial = register.serials
    sources[slot].address = seen.address
    return slot


@routine
def _count(source: Source, start: int) -> None:
    source.frames = source.frames + 1
    source.activity = source.activity + 1
    source.last = max(source.last, start)


@routine
def _new_frame(seen: Observation, sources: np.ndarray, register: Register, owners: np.ndarray) -> int:
    slot = _match(seen, sources, register, -1)
    if slot < 0 and (seen.address or not register.by_address):
        slot = _new_source(seen, sources, register)
    if slot >= 0:
        for i in range(register.used):
            sources[i].activity *= 1 - 1 / _RECENT_FRAMES
        _count(sources[slot], seen.start)
        row = owners[register.noted % len(owners)]
        register.noted = register.noted + 1
        row[0] = seen.start
        row[1] = slot
        row[2] = sources[slot].serial
    return slot


@routine
def _earlier_owner(start: int, sources: np.ndarray, register: Register, owners: np.ndarray) -> int:
    for back in range(1, min(register.noted, len(owners)) + 1):
        row = owners[(register.noted - back) % len(owners)]
        if row[0] <= start:
            is_awaited = row[0] == start and sources[row[1]].serial == row[2]
            row[2] = -1 if is_awaited else row[2]
            return row[1] if is_awaited else -1
    return -1


@routine
def _owner(seen: Observation, sources: np.ndarray, register: Register, owners: np.ndarray) -> int:
    """A frame belongs to one transmitter, however many estimates of it come."""
    slot = _earlier_owner(seen.start, sources, register, owners)
    if slot < 0:
        return _new_frame(seen, sources, register, owners)
    better = _match(seen, sources, register, slot) if _is_doubtful(sources[slot]) else -1
    if better < 0:
        return slot
    sources[slot] = sources[-1]
    _count(sources[better], seen.start)
    return better


@routine
def _filter(seen: Observation, source: Source, rate: float) -> None:
    time = seen.start / rate
    last = source.last / rate
    sfos = source.sfos
    add(source.tracked_cfo if seen.is_tracked else source.preamble_cfo, time, seen.cfo, seen.cfo_std**2)
    if seen.sfo_std < np.inf:
        add(source.tracked_sfo if seen.is_tracked else source.preamble_sfo, time, seen.sfo, seen.sfo_std**2)
    sfos.preambles, sfos.preambles_var = value_at(source.preamble_sfo, last)
    sfos.payloads, sfos.payloads_var = value_at(source.tracked_sfo, last)
    # A frame's tracked CFO holds its preamble's, so the two are not added. Where they clash, the tracked one wins.
    early = value_at(source.preamble_cfo, last)
    tracked = value_at(source.tracked_cfo, last)
    gap = early[0] - tracked[0]
    if gap**2 > _CLASH**2 * (early[1] + tracked[1]):
        # As while an oscillator settles:
        source.cfo = tracked[0]
        source.cfo_var = tracked[1] + (gap / 2 / _CLASH) ** 2
    else:
        source.cfo, source.cfo_var = early if early[1] <= tracked[1] else tracked


@routine
def _host_of(source: Source, sources: np.ndarray, register: Register) -> int:
    host = 0
    nearest = _ODD_PREAMBLE
    for i in range(register.used * _is_doubtful(source)):
        if sources[i].frames >= ESTABLISHED and abs(sources[i].cfo - source.cfo) < nearest:
            host = sources[i].serial
            nearest = abs(sources[i].cfo - source.cfo)
    return host


@kernel
def sort_frames(observations: np.ndarray, sources: np.ndarray, registers: np.ndarray, owners: np.ndarray) -> None:
    register = registers[0]
    for seen in observations:
        slot = _owner(seen, sources, register, owners)
        if slot >= 0:
            source = sources[slot]
            _filter(seen, source, register.rate)
            seen.owner = source.serial
            seen.sfos = source.sfos
            seen.credited = _host_of(source, sources, register) or source.serial
            if source.activity > _LEAD * sources[register.primary].activity + _HEAD_START:
                register.primary = slot
    for i in range(register.used):
        sources[i].host = _host_of(sources[i], sources, register)
