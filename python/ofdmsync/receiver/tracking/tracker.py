# SPDX-License-Identifier: GPL-3.0-or-later
"""Track each frame of a stream through its payload, however the stream is cut."""

from typing import NamedTuple

import numpy as np

from ...dsp import checks
from ...dsp.choices import UNKNOWN
from ...dsp.errors import InputError
from ...dsp.kernels.jit import TypedTuple
from ...dsp.kernels.lanes import padded
from ...dsp.resampling import Resampler
from ...dsp.sample_buffer import NO_SAMPLES
from ...paper.training import spur_free_buffer
from ...signals.standard import OPEN_ENDED, Format
from ...signals.waveform import MAX_PAYLOAD_SYMBOLS, Waveform
from ..packets import PacketReader, payload_lengths
from . import state
from .batches import read_heads, track_frames
from .payloads import UNREAD, Comparison, Payloads, starts_of, untracked_symbols
from .state import layout

DEFAULT_FORGETTING = 0.9995
MAX_FRAME_SAMPLES = 1 << 26  # a frame is held whole
_BATCH = 512
_MOVING_FORGETTING = 0.85  # for a second try at a packet, in case its channel moves
_LEAST_MOVING = 12  # symbols, in fewer of which a channel is taken to stand still
# Where the SFO moves the outer carriers by this much of their spacing, they leak enough to bias η: resample first.
_LEAKING = 0.002
_LARGE_FFT = 256
_ROUNDING = 2  # samples by which a resampled frame may seem to end early


class _Batch(NamedTuple):
    """Some frames as `track_frames` takes them."""

    x: np.ndarray
    heads: np.ndarray
    sums: np.ndarray
    formats: np.ndarray
    most: np.ndarray


class Tracker:
    """Keeps a frame's samples until it is whole, then tracks it.

    `forgetting` is the weight kept from symbol to symbol. With `compare`, each result also shows what tracking gained.
    With `by_address`, it has its sender's address. With `packets`, `ofdm_tx`'s packets are read and checked.
    If it `is_prompt`, no frame waits for samples after its end.
    """

    def __init__(
        self,
        waveform: Waveform,
        forgetting: float = DEFAULT_FORGETTING,
        compare: bool = False,
        by_address: bool = False,
        packets: bool = False,
        is_prompt: bool = False,
    ) -> None:
        self._longest = min(MAX_PAYLOAD_SYMBOLS, MAX_FRAME_SAMPLES // waveform.symbol_len)
        if not waveform.has_payload:
            raise InputError(
                f"payload_symbols is 0 for the waveform {waveform.name}, so there is nothing to track: "
                f"give the frames' number of payload symbols, or {UNKNOWN}, or use qpsk64-sdr"
            )
        if waveform.payload_symbols != UNKNOWN and waveform.payload_symbols > self._longest:
            raise InputError(
                f"payload_symbols must be at most {self._longest} at this fft_len: a tracked frame is held whole, "
                f"up to {MAX_FRAME_SAMPLES} samples. Give fewer, which tracks each frame's beginning"
            )
        self._waveform = waveform
        self._compare = compare
        self._standard = waveform.framing
        self.set_forgetting(forgetting)
        self._tables = TypedTuple(layout(waveform))
        self._widths = layout(waveform).widths
        self._margin = 2 * waveform.symbol_len
        training_len = layout(waveform).lag + waveform.fft_len
        self._preamble_len = training_len + 2 * waveform.guard_len + 2  # as windows may move
        self._is_prompt = is_prompt
        header_len = self._standard.header_symbols * waveform.symbol_len
        self._head_len = self._preamble_len + header_len
        if is_prompt:  # the shortest packet ends with its head, and sooner if its sender's clock is fast
            nominal = training_len + header_len
            self._head_len = nominal - min(int(nominal * checks.MAX_SFO), waveform.cp_len // 4)
        self._by_address = by_address
        self._packets = PacketReader(waveform) if packets else None
        self.corrects_sfo = True
        self.damaged_points = NO_SAMPLES  # of the latest packet that failed its CRC
        self._data_places = [  # of each grid's data carriers among the waveform's. Those beyond take the outermost's
            np.searchsorted(waveform.carriers[:-1], grid.carriers[grid.data.any(axis=0)])
            for grid in self._standard.grids(waveform.outline)
        ]
        self._nothing = self._blank(0)
        self.reset()

    def reset(self, first: int = 0) -> None:
        """Forget the stream. The next sample has the index `first`."""
        self._input = spur_free_buffer(self._waveform, self._margin, first, self._is_prompt)
        self._waiting = np.zeros(0, state.Start)
        self._needed = 0

    def set_forgetting(self, forgetting: float) -> None:
        self._forgetting = checks.number("forgetting", forgetting, 0.8, 1)

    @property
    def settled(self) -> int:
        """No frame that is still to be reported starts before this index."""
        return int(self._waiting["start"][:1].min(initial=self._input.end))

    def prepare(self) -> None:
        """Compile or load the kernels now, so that the first samples do not wait for it."""
        self._input.prepare()
        self.feed(np.zeros(4 * self._margin, np.complex64), starts_of(0, 0, 0.0, 0.0), final=True)
        self.track(final=True)
        if self._packets:
            self._packets.prepare()
        if self._by_address:
            formats = np.zeros(1, Format)
            formats["data_bits"] = 24
            self._standard.senders(self._nothing.symbols, np.zeros(1, int), np.zeros((1, 48)), formats)
        self.reset()

    def feed(self, samples: np.ndarray, starts: np.ndarray, final: bool = False) -> None:
        """Take samples, and a Start for each frame that begins in them."""
        self._input.append(samples, final)
        if len(starts):
            self._needed *= not self._packets  # a new packet may show that the one before it has ended
            self._waiting = np.concatenate([self._waiting, starts]) if len(self._waiting) else starts

    def track(self, final: bool = False, earliest: float = np.inf) -> Payloads:
        """Return the frames that are whole. With `final`, the others are given up.

        `earliest` is where frames may yet be announced, if that can be in samples that were fed already.
        """
        parts = [self._nothing]
        while len(self._waiting) and (final or max(self._needed, self.settled + self._head_len) <= self._input.end):
            parts.append(self._next_batch(final))
            done, self._waiting = np.split(self._waiting, [len(parts[-1].outcomes)])
            parts[-1].outcomes["frame"] = done["frame"]
            parts[-1].outcomes["start"] = done["start"]
        self._input.discard_before(int(min(self.settled, earliest)) - self._margin)
        return Payloads.joined(parts)

    def _blank(self, count: int, cells: int = 0) -> Payloads:
        channels = np.zeros((count, len(self._waveform.carriers)), np.complex64)
        return Payloads(np.zeros(count, state.Outcome), channels, np.empty(cells, np.complex64))

    def _next_batch(self, final: bool) -> Payloads:
        """Track the first waiting frames in one go, so that the GIL seldom changes hands."""
        last = self._input.end - (self._preamble_len if final else self._head_len)
        frames = self._waiting[: _BATCH + 1].copy()
        size = self._waveform.fft_len
        self._needed = 0
        count = int(np.searchsorted(frames["start"][:_BATCH], last, "right"))
        if not count:
            cut_off = self._blank(1)
            cut_off.outcomes["status"] = state.NEEDS_SAMPLES
            cut_off.outcomes["kind"] = UNREAD
            return cut_off
        if not self.corrects_sfo:
            frames["cfo"] *= 1 + frames["sfo"]
            frames["sfo"] = 0.0
            frames["ignores_sfo"] = True
        if size >= _LARGE_FFT:
            sfos = np.abs(frames["sfo"][:count])
            count = int(np.append((sfos * size / 2 > _LEAKING) & (sfos < 2 * checks.MAX_SFO), True).argmax())
            if not count:
                return self._track_resampled(frames[:2], final)
        frames["start"] -= self._input.first
        results, needed = self._track(self._input.samples, frames, count, final)
        self._needed = self._input.first + needed
        return results

    def _track_resampled(self, frames: np.ndarray, final: bool) -> Payloads:
        waveform = self._waveform
        first = int(frames["start"][0]) - self._margin
        ratio = 1 + frames["sfo"][0]
        samples = self._input.samples[first - self._input.first :]
        if not self._standard.header_symbols and waveform.payload_symbols != UNKNOWN:
            samples = samples[: round((waveform.payload_symbols + 7) * waveform.symbol_len * 1.01)]
        resampler = Resampler(1 / ratio)
        steady = resampler.process(samples)
        if final or self._is_prompt:  # only the very last samples are inexact, and a window ends before its symbol
            steady = np.concatenate([steady, resampler.flush()])
        frames["start"] = np.rint((frames["start"] - first) * ratio)
        frames["sfo"] = 0.0
        if not final and frames["start"][0] + self._head_len > len(steady) + _ROUNDING * self._is_prompt:
            self._needed = self._input.end + 1
            return self._nothing
        results, needed = self._track(steady, frames, 1, final)
        if not len(results.outcomes):
            self._needed = max(first + round(needed / ratio), self._input.end + 1)
        results.outcomes["sfo"] = ratio * (1 + results.outcomes["sfo"]) - 1
        return results

    def _most_symbols(self, starts: np.ndarray, formats: np.ndarray, length: int, final: bool) -> np.ndarray:
        """Return the most payload symbols that each frame can give. An open-ended one stops before the next frame."""
        waveform = self._waveform
        step = self._waveform.fft_len + formats["prefix"]
        begins = starts[: len(formats)] + formats["first"] - formats["prefix"]
        most = np.minimum(formats["symbols"], (length - begins) * 1.01 // step + 2)
        if np.any(formats["symbols"] == OPEN_ENDED):
            ends = np.append(starts[1:] - waveform.guard_len, length if final else length + 3 * step[0])[: len(formats)]
            room = (ends - begins + waveform.cp_len / 2 + 1e-4 * (ends - begins)) // step - formats["headers"]
            most = np.where(formats["symbols"] == OPEN_ENDED, np.minimum(room, self._longest), most)
        return np.maximum(most, 0).astype(np.int64)

    def _drop_overrun(self, starts: np.ndarray, formats: np.ndarray) -> None:
        """Give up each packet inside which another begins. Its length is wrong, and the others must not wait for it."""
        ends = starts + formats["first"] + (formats["symbols"] - 1) * self._waveform.symbol_len * (1 - checks.MAX_SFO)
        read_starts = np.append(np.where(formats["symbols"] > 0, starts, np.inf), np.inf)
        is_overrun = np.minimum.accumulate(read_starts[::-1])[::-1][1:] < ends
        for name in ("symbols", "length"):
            formats[name][is_overrun] = 0

    def _name_senders(self, results: Payloads, formats: np.ndarray) -> None:
        firsts = results.sizes.cumsum() - results.sizes
        gains = np.abs(results.channels) ** 2
        for grid, places in enumerate(self._data_places):
            if len(rows := np.flatnonzero(results.is_tracked & (formats["grid"] == grid))):
                levels = 10 ** (results.outcomes["snr_db"][rows] / 10) / gains[rows].mean(axis=1)
                found = self._standard.senders(
                    results.symbols, firsts[rows], gains[rows][:, places] * levels[:, None], formats[rows]
                )
                results.outcomes["address"][rows] = found

    def _second_try(self, reader: PacketReader, batch: _Batch, i: int, out: np.ndarray) -> tuple[bool, int]:
        """Track a packet again, and refine its channel. Return whether its CRC holds, and the samples it needs."""
        form = batch.formats[i]
        tables = layout(self._waveform)
        packet = np.array([[0, form["points"], 0, len(out)]])
        # A channel that may move would follow an SFO too, so it is not for a receiver that is told to ignore that.
        may_move = form["symbols"] >= _LEAST_MOVING and not batch.heads[i]["ignores_sfo"]
        for moves in (False, True) if may_move else (False,):
            outcomes, channels, cells, *_ = self._blank(1, form["symbols"] * self._widths[0])
            received = np.full((form["headers"] + form["symbols"], padded(tables.spans[0])), np.nan, np.complex64)
            heads, sums, formats, most = (part[i : i + 1] for part in batch[1:])
            outputs = channels, cells, np.empty((0, 2)), received
            track_frames(
                batch.x,
                heads,
                sums,
                formats,
                most,
                _MOVING_FORGETTING if moves else self._forgetting,
                self._tables,
                outcomes,
                outputs,
            )
            if outcomes[0]["status"] == state.NEEDS_SAMPLES:
                return False, int(outcomes[0]["symbols"])
            if not np.isfinite(received).all():  # the tracker has given up
                continue
            self.damaged_points = cells
            carriers = received[:, tables.places], batch.sums[i, tables.places]
            for points in reader.refined(cells, *carriers, batch.heads[i]["noise"], form, moves):
                if reader.unpack(points, packet, out)[0]:
                    return True, 0
        return False, 0

    def _with_packets(
        self, reader: PacketReader, batch: _Batch, results: Payloads, needed: int, final: bool
    ) -> tuple[Payloads, int]:
        """Add the packets' bytes. The results end before a packet whose second try needs more samples."""
        outcomes = results.outcomes
        lengths = payload_lengths(outcomes)
        ends = lengths.cumsum()
        packets = np.column_stack([results.sizes.cumsum() - results.sizes, outcomes["points"], ends - lengths, ends])
        data = np.empty(lengths.sum(), np.uint8)
        is_sliced = results.is_tracked & (lengths > 0)
        outcomes["crc_ok"][is_sliced] = reader.unpack(results.symbols, packets[is_sliced], data)
        done = len(outcomes)
        for i in np.flatnonzero((lengths > 0) & ~outcomes["crc_ok"]).tolist():
            first, _, start, end = packets[i]
            if is_sliced[i] and reader.is_beyond_doubt(results.symbols[first:], batch.formats[i]):
                continue
            outcomes["crc_ok"][i], more = self._second_try(reader, batch, i, data[start:end])
            if more and not final:
                done = i
                needed = more
                break
        if done < len(outcomes) or not outcomes["crc_ok"].all():
            data = data[np.repeat(outcomes["crc_ok"] & (np.arange(len(outcomes)) < done), lengths)]
        return Payloads(outcomes[:done], results.channels[:done], results.symbols, data=data), needed

    def _track(self, x: np.ndarray, frames: np.ndarray, count: int, final: bool) -> tuple[Payloads, int]:
        """Return the results of the first `count` frames, up to one that is not whole, and the length that it needs."""
        waveform = self._waveform
        width = self._widths[0]
        heads = np.zeros(count, state.Head)
        sums = np.zeros((count, padded(waveform.fft_len)), np.complex64)
        values = np.zeros((count, self._standard.header_symbols, width), np.complex64)
        snrs = np.zeros((count, width), np.float32)
        read_heads(x, frames[:count], self._tables, heads, sums, values, snrs)
        formats = self._standard.read(waveform.outline, values, snrs)
        if self._packets:
            self._drop_overrun(frames["start"][:count], formats)
        most = self._most_symbols(frames["start"], formats, len(x), final)

        outcomes, channels, equalised, *_ = self._blank(count, most.sum() * self._widths.max())
        for name in ("kind", "points", "length", "number", "filled"):
            outcomes[name] = formats[name]
        outcomes["width"] = self._widths[formats["grid"]]
        history = np.empty(((most + formats["headers"] + 1).sum() * self._compare, 2))
        outputs = channels, equalised, history, sums[:0]
        done = track_frames(x, heads, sums, formats, most, self._forgetting, self._tables, outcomes, outputs)
        needed = 0
        if outcomes[done - 1]["status"] == state.NEEDS_SAMPLES and not final:
            needed = int(outcomes[done - 1]["symbols"])
            done = done - 1
        results = Payloads(outcomes[:done], channels[:done], equalised)
        outcomes["sfo_std"][frames["ignores_sfo"][:count]] = np.inf
        if self._packets:
            batch = _Batch(x, heads, sums, formats, most)
            results, needed = self._with_packets(self._packets, batch, results, needed, final)
            done = len(results.outcomes)
        if self._by_address:
            self._name_senders(results, formats[:done])

        comparisons = []
        for i in np.flatnonzero(results.is_tracked) if self._compare else ():
            frame = frames[i]
            form = formats[i]
            symbols = outcomes[i]["symbols"]
            steps, history = np.split(history, [form["headers"] + symbols + 1])
            plain = untracked_symbols(x, frame["start"], frame["cfo"] * (1 + frame["sfo"]), waveform, form, symbols)
            comparisons.append(Comparison(steps, plain))
        return results._replace(symbols=equalised[: results.sizes.sum()], comparisons=comparisons), needed
