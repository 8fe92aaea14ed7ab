"""Open a radio through its stock GNU Radio block, and report what it really set."""

import re
import socket
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require
from ..recordings.recording import log
from . import rtl_tcp_relay

_KINDS = {"uhd": "uhd", "usrp": "uhd", "soapy": "soapy", "rtlsdr": "rtlsdr", "rtl-sdr": "rtlsdr", "rtl": "rtlsdr"}
_KINDS |= {"rtl_tcp": "rtl_tcp", "rtl-tcp": "rtl_tcp", "zmq": "zmq", "zeromq": "zmq"}
_USAGE = "uhd[:ARGS], rtlsdr[:ARGS], soapy:ARGS, rtl_tcp:HOST:PORT or zmq:tcp://HOST:PORT"
_RTL_CRYSTAL = 28_800_000 << 22
_CONNECT_SECONDS = 5


@dataclass
class Radio:
    block: Any
    samp_rate: float
    center_freq: float | None
    full_scale: float | None = 1.0  # None if there is no converter to clip
    paced: bool = True  # whether it sets the flowgraph's speed
    close: Callable[[], None] = lambda: None


def parse(spec: str) -> tuple[str, str]:
    """Split `kind:arguments` into the two."""
    if spec.startswith(("tcp://", "ipc://")):
        return "zmq", spec
    if spec.startswith("driver="):
        return "soapy", spec
    kind, *rest = re.split(r"://|[:=,]", spec, maxsplit=1)
    if kind.lower() not in _KINDS:
        raise InputError(f"unknown radio {spec!r}: write {_USAGE}")
    return _KINDS[kind.lower()], "".join(rest)


def check_radio(spec: str, rate: float, freq: float | None, transmit: bool, wifi: bool = False) -> None:
    """Refuse what cannot work, without opening anything."""
    kind, arguments = parse(spec)
    if kind != "zmq" and not freq:
        raise InputError("give the radio's frequency with --freq, such as --freq 915MHz")
    if kind not in ("rtlsdr", "rtl_tcp") and "driver=rtlsdr" not in arguments:
        return
    if transmit:
        raise InputError("an RTL-SDR cannot transmit: use a USRP, another SoapySDR device or ZeroMQ")
    if wifi:
        raise InputError(
            "an RTL-SDR cannot hear Wi-Fi, which needs a rate of 20 MS/s: use a USRP, or qpsk64-sdr at --rate 1.024M"
        )
    if not (225_000 < rate <= 300_000 or 900_000 < rate <= 3_200_000):
        raise InputError(
            f"an RTL-SDR cannot sample at {rate / 1e6:g} MS/s, only at 0.226 to 0.3 and 0.901 to 3.2: try --rate 1.024M"
        )
    if (freq or 0) > 2.2e9:
        raise InputError("no RTL-SDR tunes above 2.2 GHz: lower --freq")
    if rate > 2.4e6:
        log.warning("an RTL-SDR may drop samples above 2.4 MS/s")


def open_radio(
    spec: str, rate: float, freq: float | None, gain: float | None, antenna: str | None, transmit: bool
) -> Radio:
    """Open a radio that has passed `check_radio`."""
    kind, arguments = parse(spec)
    if kind == "zmq" or not freq:
        return _zmq(arguments, rate, freq, transmit)
    if kind == "rtl_tcp":
        return _rtl_tcp(arguments, rate, freq, gain)
    try:
        if kind == "uhd":
            radio = _uhd(arguments, rate, freq, gain, antenna, transmit)
        else:
            device = f"driver=rtlsdr,{arguments}".rstrip(",") if kind == "rtlsdr" else arguments
            radio = _soapy(device, rate, freq, gain, antenna, transmit)
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError) as error:
        raise InputError(
            f"the radio refused a setting ({_brief(error)}): check --rate, --freq, --gain and --antenna"
        ) from None
    if abs((radio.center_freq or 0) - freq) > rate / 4:
        raise InputError(
            f"the radio tuned to {(radio.center_freq or 0) / 1e6:g} MHz, not {freq / 1e6:g}: --freq is out of range"
        )
    return radio


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def _uhd(arguments: str, rate: float, freq: float, gain: float | None, antenna: str | None, transmit: bool) -> Radio:
    uhd = require("gnuradio.uhd", "a USRP", "install GNU Radio with gr-uhd")
    try:
        streams = uhd.stream_args(cpu_format="fc32", channels=[0])
        block = uhd.usrp_sink(arguments, streams, "") if transmit else uhd.usrp_source(arguments, streams)
    except (RuntimeError, LookupError, ValueError) as error:
        raise InputError(
            f"no USRP could be opened ({_brief(error)}): check its cable, and run uhd_find_devices"
        ) from None
    block.set_samp_rate(rate)
    block.set_center_freq(freq, 0)
    if gain is None:
        block.set_normalized_gain(0.0 if transmit else 0.5, 0)
    else:
        block.set_gain(gain, 0)
    if antenna:
        block.set_antenna(antenna, 0)
    return Radio(block, block.get_samp_rate(), block.get_center_freq(0))


def _soapy(device: str, rate: float, freq: float, gain: float | None, antenna: str | None, transmit: bool) -> Radio:
    soapy = require("gnuradio.soapy", "a SoapySDR device", "install GNU Radio with gr-soapy")
    try:
        block = (soapy.sink if transmit else soapy.source)(device, "fc32", 1, "", "", [""], [""])
    except (RuntimeError, ValueError) as error:
        driver = re.search(r"driver=(\w+)", device)
        raise InputError(
            f"no SoapySDR device {device!r} could be opened ({_brief(error)}): check its cable, install its driver "
            f"(soapysdr-module-{driver[1] if driver else 'all'}), and run SoapySDRUtil --find"
        ) from None
    block.set_sample_rate(0, rate)
    block.set_frequency(0, freq)
    if not transmit and block.has_gain_mode(0):
        block.set_gain_mode(0, gain is None)
    if gain is not None:
        block.set_gain(0, gain)
    if antenna:
        block.set_antenna(0, antenna)
    return Radio(block, block.get_sample_rate(0), block.get_frequency(0))


def _rtl_tcp(address: str, rate: float, freq: float, gain: float | None) -> Radio:
    osmosdr = require("osmosdr", "rtl_tcp", "install the package gr-osmosdr")
    match = re.fullmatch(r"\[?(.*?)\]?(?::(\d{1,5}))?", address)
    host, port = (match[1] if match else "") or "127.0.0.1", int(match[2] or 1234) if match else 0
    try:
        server = socket.create_connection((host, port), _CONNECT_SECONDS)
        greeting = b""
        while len(greeting) < rtl_tcp_relay.GREETING_LEN and (
            part := server.recv(rtl_tcp_relay.GREETING_LEN - len(greeting))
        ):
            greeting += part
    except (OSError, OverflowError) as error:
        raise InputError(
            f"no rtl_tcp server answers at {host}:{port} ({error}): start rtl_tcp there, and close its other clients"
        ) from None
    if len(greeting) < rtl_tcp_relay.GREETING_LEN or not greeting.startswith(b"RTL0"):
        raise InputError(f"{host}:{port} is not an rtl_tcp server: check the port")
    with server, socket.create_server(("127.0.0.1", 0)) as listener:
        sockets = server.fileno(), listener.fileno()
        command = [sys.executable, "-I", rtl_tcp_relay.__file__, *map(str, sockets), greeting.hex()]
        relay = subprocess.Popen(command, pass_fds=sockets, stdin=subprocess.PIPE, start_new_session=True)
        # psize is the client's own buffer, which it fills with as many bytes as the scheduler asks for.
        block = osmosdr.source(f"rtl_tcp=127.0.0.1:{listener.getsockname()[1]},psize={1 << 20}")
    block.set_sample_rate(rate)
    block.set_center_freq(freq)
    block.set_gain_mode(gain is None)
    if gain is not None:
        block.set_gain(gain)
    # The protocol has no replies. The dongle divides its crystal by a multiple of 4, which gives its true rate.
    return Radio(block, _RTL_CRYSTAL / (_RTL_CRYSTAL // int(rate) & ~3), float(int(freq)), close=relay.kill)


def _zmq(address: str, rate: float, freq: float | None, transmit: bool) -> Radio:
    zeromq = require("gnuradio.zeromq", "ZeroMQ", "install GNU Radio with gr-zeromq")
    address = address if "://" in address else f"tcp://{address}"
    try:
        block = (zeromq.pub_sink if transmit else zeromq.sub_source)(8, 1, address, 100, False, -1)
    except RuntimeError as error:
        raise InputError(
            f"cannot open {address} ({_brief(error)}): write zmq:tcp://127.0.0.1:5555, with a free port"
        ) from None
    return Radio(block, rate, freq, full_scale=None, paced=False)
