"""An rtl_tcp server with a whole band behind it, in real time: band_server.py FILE.npy MHZ PPM DELAY

FILE holds a station as the receiver's crystal samples it, to be looped. It lies on MHZ, between a spur and a wide hump
of noise. A retune takes DELAY seconds. The server prints its port, and at the end the seconds that it has sent.
"""

import contextlib
import select
import socket
import struct
import sys
import time

import numpy as np
import scipy.fft

RATE, PIECE = 1.92e6, 8192


def to_bytes(samples):
    return np.clip(samples.view(np.float32) * 128 + 128, 0, 255).astype(np.uint8)


class Band:
    def __init__(self, path, megahertz, ppm):
        station, self.crystal = np.load(path), 1 + ppm * 1e-6
        self.hertz, rng = np.fft.fftfreq(len(station), 1 / RATE), np.random.default_rng(0)
        self.noise = (rng.normal(size=2 * len(station)).view(complex) * 0.02 + 0.03).astype(np.complex64)
        self.empty = to_bytes(self.noise)
        hump = rng.normal(size=2 * len(station)).view(complex) * (np.abs(self.hertz) < 540e3) * len(station) ** 0.5
        spur = np.fft.fft(np.ones(len(station))) * 0.1
        self.signals = {
            megahertz * 1e6: np.fft.fft(station) * 0.05,
            megahertz * 1e6 - 5.3e6: hump * 0.1,
            megahertz * 1e6 + 3e6: spur,
        }
        self.signals = {middle: each.astype(np.complex64) for middle, each in self.signals.items()}

    def heard_at(self, frequency):
        if all(abs(middle - frequency) > 2e6 for middle in self.signals):
            return self.empty
        total = np.zeros(len(self.noise), np.complex64)
        for middle, spectrum in self.signals.items():
            offset = middle / self.crystal - frequency
            if abs(offset) < 2e6:
                total += np.roll(
                    np.where(np.abs(self.hertz + offset) < RATE / 2, spectrum, 0), round(offset / self.hertz[1])
                )
        samples = self.noise + scipy.fft.ifft(total)
        return to_bytes(samples)


def serve(path, megahertz, ppm, delay):
    band = Band(path, float(megahertz), float(ppm))
    heard, waiting = band.heard_at(100e6), []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        print(listener.getsockname()[1], flush=True)
        client, _ = listener.accept()
    sent, due = 0, time.monotonic()
    with contextlib.suppress(OSError, struct.error):
        client.sendall(b"RTL0" + struct.pack(">II", 5, 29))
        while True:
            while select.select([client], [], [], max(0.0, due - time.monotonic()))[0]:
                kind, value = struct.unpack(">BI", client.recv(5, socket.MSG_WAITALL))
                waiting += [(sent + float(delay) * RATE, value)] * (kind == 1)
            while waiting and waiting[0][0] <= sent:
                heard = band.heard_at(waiting.pop(0)[1])
                due = time.monotonic()  # working that out is no part of the radio's time
            first = 2 * sent % len(heard)
            client.sendall(heard.take(np.arange(first, first + 2 * PIECE), mode="wrap").tobytes())
            sent, due = sent + PIECE, due + PIECE / RATE
    print(sent / RATE)


if __name__ == "__main__":
    serve(*sys.argv[1:])
