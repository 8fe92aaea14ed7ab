"""Batches of frames as records, for those who ask: a dict a frame, with the keys that the manual lists."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..choices import UNKNOWN
from ..estimators.grid_search import REFINEMENTS
from ..signals.constellations import NAMES
from ..signals.standard import Kind
from ..signals.waveform import Waveform
from ..tracking.payloads import REASONS, Payloads
from .records import Record, address_text
from .settings import Settings

_ESTIMATES = "cfo", "sfo", "cfo_std", "sfo_std"


class Column(NamedTuple):
    values: np.ndarray
    present: np.ndarray | bool = True  # which frames have this key


Table = dict[str, Column]


class Frames(NamedTuple):
    """All that the receiver knows of some frames, a row each."""

    preambles: np.ndarray  # of Measurement
    channels: np.ndarray  # from the preambles
    stamps: np.ndarray
    payloads: Payloads | None
    transmitters: np.ndarray  # their numbers, or -1


def records(table: Table) -> list[Record]:
    """Return the table's rows."""
    table = {key: column for key, column in table.items() if column.present is True or np.any(column.present)}
    columns = (each.values.tolist() if each.values.ndim == 1 else each.values for each in table.values())
    rows = [dict(zip(table, row)) for row in zip(*columns)]
    for key, column in table.items():
        for row in () if column.present is True else np.logical_not(column.present).nonzero()[0].tolist():
            del rows[row][key]
    return rows


def _kinds(waveform: Waveform) -> list[Kind]:
    return [*waveform.framing.kinds(waveform.outline), Kind(UNKNOWN)]


def reasons(outcomes: np.ndarray, waveform: Waveform) -> list[str]:
    """Return why each of these frames was not tracked, if it was not."""
    kinds, rows = _kinds(waveform), zip(outcomes["status"].tolist(), outcomes["kind"].tolist())
    return [REASONS.get(status) or kinds[kind].reason for status, kind in rows]


def _with_units(frames: np.ndarray, stamps: np.ndarray, fft_len: int, present: np.ndarray | bool = True) -> Table:
    """Return the keys for what the radio has said, and for the offsets in people's units."""
    table = {key: Column(stamps[key], ~np.isnan(stamps[key]) & present) for key in ("time", "center_freq")}
    hertz = frames["cfo"] * stamps["samp_rate"] / fft_len
    table["gaps"] = Column(stamps["gaps"], (stamps["gaps"] > 0) & present)
    table["sfo_ppm"], table["cfo_hz"] = Column(frames["sfo"] * 1e6, present), Column(hertz, ~np.isnan(hertz) & present)
    return table


def preamble_table(frames: np.ndarray, stamps: np.ndarray, fft_len: int, method: str) -> Table:
    table = {key: Column(frames[key]) for key in ("frame", "start", *_ESTIMATES, "snr_db", "timing", "timing_std")}
    if method in REFINEMENTS:
        table["sfo_biased"] = Column(np.ones(len(frames), bool))
    return table | _with_units(frames, stamps, fft_len)


def payload_table(payloads: Payloads, stamps: np.ndarray, waveform: Waveform) -> Table:
    outcomes, locked = payloads.outcomes, payloads.is_tracked
    table = {key: Column(outcomes[key]) for key in ("frame", "start")}
    table |= {key: Column(outcomes[key], locked) for key in (*_ESTIMATES, "snr_db", "evm_db", "symbols")}
    names = np.array([each.name for each in _kinds(waveform)], object)
    table["kind"] = Column(names[outcomes["kind"]], locked | bool(waveform.framing.header_symbols))
    table["modulation"] = Column(np.array(NAMES, object)[outcomes["points"]], locked)
    table["channel"], table["locked"] = Column(payloads.channels, locked), Column(locked)
    if not locked.all():
        table["reason"] = Column(np.array(reasons(outcomes, waveform), object), ~locked)
    return table | _with_units(outcomes, stamps, waveform.fft_len, locked)


def frame_table(frames: Frames, settings: Settings) -> Table:
    """Return each frame's preamble with its tracked values. `start` counts the input's samples."""
    waveform, preambles = settings.waveform, frames.preambles
    table = preamble_table(preambles, frames.stamps, waveform.fft_len, settings.method)
    if frames.payloads:
        tracked = payload_table(frames.payloads, frames.stamps, waveform)
        table["kind"] = Column(np.where(tracked["kind"].present, tracked["kind"].values, waveform.name))
        table |= {f"tracked_{key}": tracked[key] for key in (*_ESTIMATES, "sfo_ppm")}
        table |= {key: tracked[key] for key in ("evm_db", "symbols", "modulation")}
        table |= {"not_tracked": tracked["reason"]} if "reason" in tracked else {}
        if (addresses := frames.payloads.outcomes["address"]).any():
            table["address"] = Column(np.array(list(map(address_text, addresses.tolist())), object), addresses > 0)
    table["transmitter"] = Column(frames.transmitters, frames.transmitters >= 0)
    if settings.stride != 1:
        arrivals = (preambles["start"] + preambles["timing"]) * settings.stride
        table["start"], table["timing"] = Column(np.rint(arrivals).astype(int)), Column(arrivals - np.rint(arrivals))
        table["timing_std"] = Column(preambles["timing_std"] * settings.stride)
    return table


def each_record(settings: Settings, takers: Sequence[Callable[[Record], object]]) -> Callable[[Frames], None]:
    """Return a function that hands each frame of a batch to all the `takers`."""

    def hand_out(frames: Frames) -> None:
        for record in records(frame_table(frames, settings)) if takers else ():
            for take in takers:
                take(record)

    return hand_out
