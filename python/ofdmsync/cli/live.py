"""Read the offsets from a radio as it receives.

SOURCE is uhd[:ARGS] for a USRP, rtlsdr[:ARGS], soapy:ARGS, rtl_tcp:HOST:PORT or zmq:tcp://HOST:PORT.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import logging
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..measure.text import Record, uncertain
from . import options as shared
from .analyze import cause_of_silence

if TYPE_CHECKING:
    from ..flowgraphs.live import Live

log = logging.getLogger("ofdmsync")

_CLIPPING = 1e-3  # of the values
_SILENCE_SECONDS = 2.0
_USEFUL_PPM = 2.0  # a correction is offered once the SFO is known this well


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--source", required=True, help="the radio, as above")
    shared.add_radio(parser, "automatic, or mid-range on a USRP")
    parser.add_argument("--json", action="store_true", help="print each summary as a JSON object")
    parser.add_argument(
        "--interval", type=shared.seconds, default=1.0, metavar="S", help="of signal between summaries (default 1)"
    )
    parser.add_argument(
        "--timeout",
        type=shared.seconds,
        default=5.0,
        metavar="S",
        help="give up after this long without samples (default 5)",
    )
    parser.add_argument("--record", metavar="NAME", help="save the samples as a SigMF recording")
    parser.add_argument("--no-track", action="store_true", help="use preambles alone, which takes far less CPU")
    shared.add_force(parser)
    shared.add_receiver(parser, period="auto")


class _Monitor:
    """Prints the running summary, and says what is wrong with the stream."""

    flowgraph: Live

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._samples = self._frames = self._clipped = self._inspected = 0
        self._last_frame_at = 0.0
        self._last: Record = {}
        self._warned: set[str] = set()

    def add(self, record: Record) -> None:
        previous = self._last.get("snr_db", record["snr_db"])
        self._last = {**record, "snr_db": previous + (record["snr_db"] - previous) / min(record["frame"] + 1, 50)}

    def tick(self) -> None:
        flowgraph, options = self.flowgraph, self._options
        if time.monotonic() - flowgraph.heard_at > options.timeout:
            state = "has stalled" if flowgraph.samples else "sends nothing"
            raise ValueError(
                f"{options.source} {state}: no samples for {options.timeout:g} s. "
                "Check the cable or the sender, and start again; --timeout waits longer"
            )
        if flowgraph.samples - self._samples >= options.interval * flowgraph.radio.samp_rate:
            self.report()

    def _warn_once(self, topic: str, applies: bool, message: Callable[[], str]) -> None:
        if applies and topic not in self._warned:
            log.warning("%s", message())
        (self._warned.add if applies else self._warned.discard)(topic)

    def silence(self) -> str:
        flowgraph = self.flowgraph
        cause = None if flowgraph.frames else cause_of_silence(list(flowgraph.recent), flowgraph.settings)
        advice = (
            "check that the transmitter runs with the same --freq, --rate and --waveform, and the antenna and --gain"
        )
        return f"no {flowgraph.settings.waveform.name} frames are heard: {cause or advice}"

    def report(self, final: bool = False) -> None:
        flowgraph = self.flowgraph
        rate, frames, samples = flowgraph.radio.samp_rate, flowgraph.frames, flowgraph.samples
        if final:  # the last summary covers the whole run
            self._frames = self._samples = self._clipped = self._inspected = 0
        clipped = (flowgraph.clipped - self._clipped) / max(flowgraph.inspected - self._inspected, 1)
        summary: Record = {
            "seconds": samples / rate,
            "samp_rate": rate,
            "frames": frames,
            "frames_per_second": (frames - self._frames) * rate / max(samples - self._samples, 1),
            "overflows": flowgraph.overflows,
            "clipped": clipped,
        }
        readings = flowgraph.readings.all()
        if frames > self._frames and readings:
            self._last_frame_at = summary["seconds"]
            reading = next((each for each in readings if each["primary"]), readings[0])
            summary |= {key: self._last[key] for key in ("snr_db", "time") if key in self._last}
            summary |= {key: value for key, value in reading.items() if key not in ("frames", "primary")}
            summary["cfo_hz_std"] = (
                reading["cfo_std"] * (flowgraph.settings.waveform_rate or rate) / flowgraph.settings.waveform.fft_len
            )
            summary["transmitters"] = len(readings)
            if reading.get("sfo_std", 1) * 1e6 <= _USEFUL_PPM:
                summary["ppm_correction"] = -reading["sfo_ppm"]  # a fast crystal shortens the sample period
        self._frames, self._samples, self._clipped, self._inspected = (
            frames,
            samples,
            flowgraph.clipped,
            flowgraph.inspected,
        )
        print(json.dumps(summary) if self._options.json else _line(summary), flush=True)
        self._warn_once(
            "clipping", clipped > _CLIPPING, lambda: f"{clipped:.1%} of the samples are clipping: lower --gain"
        )
        self._warn_once(
            "overflow",
            flowgraph.overflows > 0,
            lambda: "the radio lost samples (overflow): lower --rate, add --no-track, or close other programs",
        )
        self._warn_once(
            "silence", not final and summary["seconds"] - self._last_frame_at >= _SILENCE_SECONDS, self.silence
        )


def _line(summary: Record) -> str:
    parts = [f"{summary['seconds']:7.1f} s", f"{summary['frames_per_second']:6.0f} frames/s"]
    if "cfo_hz" in summary:
        parts += [f"SNR {summary['snr_db']:4.1f} dB", f"CFO {uncertain(summary['cfo_hz'], summary['cfo_hz_std'])} Hz"]
    if "sfo" in summary:
        parts.append(f"SFO {uncertain(summary['sfo'], summary['sfo_std'], 1e6)} ppm")
    if "ppm_correction" in summary:
        parts.append(f"radio's correction {summary['ppm_correction']:+.2f} ppm")
    if summary.get("transmitters", 1) > 1:
        parts.append(f"busiest of {summary['transmitters']} transmitters")
    if summary["overflows"]:
        parts.append(f"overflows {summary['overflows']}")
    return "  ".join(parts)


def run(options: argparse.Namespace) -> int:
    from ..flowgraphs.live import Live
    from ..flowgraphs.receiver import Receiver
    from ..io.radios.drivers import check_radio, open_radio
    from ..io.recordings.writer import Writer, sigmf_name

    waveform = shared.waveform_from(options)
    check_radio(options.source, options.rate, options.freq, transmit=False, wifi=waveform.wifi_header)
    track = shared.has_payload(waveform) and not options.no_track
    # Bad options and compilation come before the radio starts to stream.
    Receiver(shared.settings_from(options, waveform, options.rate, options.freq, track))
    writer = Writer(sigmf_name(options.record), None, force=options.force, keep=True) if options.record else None
    radio = open_radio(options.source, options.rate, options.freq, options.gain, options.antenna, transmit=False)
    if abs(radio.samp_rate / options.rate - 1) > 1e-7:
        log.warning("the radio samples at %.3f S/s, not %.3f: using its rate", radio.samp_rate, options.rate)
        if radio.samp_rate > options.rate * (1 - 1e-3) and not waveform.wifi_header:
            options.waveform_rate = options.waveform_rate or options.rate
    if writer and writer.metadata:
        writer.metadata.info |= {
            "core:sample_rate": radio.samp_rate,
            "core:hw": options.source,
            **shared.waveform_note(waveform),
        }
    monitor = _Monitor(options)
    settings = shared.settings_from(options, waveform, radio.samp_rate, radio.center_freq, track)
    flowgraph = monitor.flowgraph = Live(radio, settings, monitor.add, options.duration, writer)
    ended = False
    with writer or contextlib.nullcontext():
        try:
            with contextlib.suppress(KeyboardInterrupt):
                flowgraph.execute(monitor.tick)
                ended = True
        finally:
            if flowgraph.samples:
                monitor.report(final=True)
    if ended and flowgraph.samples != flowgraph.wanted:
        raise ValueError(f"the connection to {options.source} was lost: check the cable or the server, and start again")
    if flowgraph.samples and not flowgraph.frames:
        raise ValueError(monitor.silence())
    return 0
