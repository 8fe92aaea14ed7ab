# SPDX-License-Identifier: GPL-3.0-or-later
"""An RTL-SDR behind rtl_tcp, with the air around it, in real time: band_server.py FOLDER PPM STALE SIGNAL...

A SIGNAL is lte:MHZ:WIDTH, nr:MHZ:WIDTH, dab:MHZ:0 or hump:MHZ:WIDTH, in MHz. The stations' middles come from FOLDER's
loops of 0.48 s, and the rest of their width is noise. One crystal, fast by PPM, drives tuner and clock.

It sends buffers of 131,072 samples, and a command takes effect at the first of them that is STALE seconds later.
Samples have 8 bits, a DC spike, a spur and a band that droops at its edges. Low gain buries the air in the converter's
noise.
It prints its port, and the seconds that it has sent whenever a client leaves.
"""

import contextlib
import select
import socket
import struct
import sys
import time
from pathlib import Path

import numpy as np
import scipy.fft

BUFFER, LOOP = 131_072, 0.48
rng = np.random.default_rng(0)


def hiss(count):
    return rng.standard_normal(2 * count, np.float32).view(np.complex64) * np.float32(0.5**0.5)


def lines_of(folder, kind, width):
    """Return spectral lines 1/LOOP apart, 14 dB above the antenna's noise. A hump is 10 dB stronger."""
    lines = hiss(2 * round(max(width, 1.54e6) * LOOP / 2)) * np.float32(16 if kind == "hump" else 5)
    if kind != "hump":
        own = np.fft.fftshift(scipy.fft.fft(np.load(Path(folder, f"{kind}.npy"))))
        half = round({"lte": 1.08e6, "nr": 3.6e6, "dab": 1.54e6}[kind] * LOOP / 2)
        own = own[len(own) // 2 - half :][: 2 * half]
        lines[len(lines) // 2 - half :][: 2 * half] = own * 5 / own.std()
    return lines


class Stick:
    def __init__(self, folder, ppm, stale, signals):
        self.crystal, self.stale, self.noise = 1 + ppm * 1e-6, stale, hiss(8 * BUFFER)
        self.air = [(float(mhz) * 1e6, lines_of(folder, kind, float(width) * 1e6)) for kind, mhz, width in signals]

    def view(self, frequency, rate):
        """Return a loop of what the tuner passes, at twice the rate or more, and the Hz that are left to mix."""
        half, centre = int(rate * LOOP / 2), round(frequency * LOOP)
        passed = np.zeros(2 * half, np.complex64)
        for middle, lines in self.air:
            first = round(middle * LOOP) - len(lines) // 2 - centre + half
            low, high = max(first, 0), min(first + len(lines), 2 * half)
            passed[low : max(low, high)] += lines[low - first : max(low, high) - first]
        if not passed.any():
            return None
        passed *= np.minimum(1, 5.3 - 5 * np.abs(np.linspace(-1, 1, 2 * half, dtype=np.float32)))
        wide = np.zeros(scipy.fft.next_fast_len(5 * half), np.complex64)
        wide[:half], wide[-half:] = passed[half:], passed[:half]
        return scipy.fft.ifft(wide, norm="forward") / np.float32(np.sqrt(2 * half)), centre / LOOP - frequency

    def buffer(self, view, seconds, rate, gain_db):
        x = self.noise[rng.integers(7 * BUFFER) :][:BUFFER]
        if view:
            times = seconds + np.arange(BUFFER) / rate
            whole, part = np.divmod(times * (len(view[0]) / LOOP), 1)
            a, b = (view[0].take(whole.astype(int) + each, mode="wrap") for each in (0, 1))
            x = x + (a + (b - a) * part.astype(np.float32)) * np.exp(2j * np.pi * view[1] * times[::512]).astype(
                "c8"
            ).repeat(512)
        x = x * np.float32(3 * 10 ** ((gain_db - 35) / 20)) + self.noise[rng.integers(7 * BUFFER) :][:BUFFER] * 0.7
        x += np.tile(np.complex64([2.5, 2 + 0.5j, 1.5, 2 - 0.5j]), BUFFER // 4)
        return np.clip(x.view(np.float32) + 128, 0, 255).astype(np.uint8).tobytes()

    def serve(self, client):
        settings, waiting, tuned, self.seconds = {1: 100e6, 2: 2.048e6, 4: 350}, [], None, 0.0
        client.sendall(b"RTL0" + struct.pack(">II", 5, 29))
        due = time.monotonic()
        while True:
            while waiting and waiting[0][0] <= self.seconds:
                settings.update([waiting.pop(0)[1]])
            frequency, rate = settings[1] * self.crystal, settings[2] * self.crystal
            if tuned != (frequency, rate):
                tuned, view = (frequency, rate), self.view(frequency, rate)
                due = max(due, time.monotonic() - 0.02)  # working that out is no part of the radio's time
            data, due = self.buffer(view, self.seconds, rate, settings[4] / 10), due + BUFFER / rate
            while select.select([client], [], [], max(0.0, due - time.monotonic()))[0]:
                waiting.append((self.seconds + self.stale, struct.unpack(">BI", client.recv(5, socket.MSG_WAITALL))))
            client.sendall(data)
            self.seconds += BUFFER / rate


if __name__ == "__main__":
    stick = Stick(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]), [each.split(":") for each in sys.argv[4:]])
    with socket.create_server(("127.0.0.1", 0)) as listener:
        print(listener.getsockname()[1], flush=True)
        while True:
            with listener.accept()[0] as client, contextlib.suppress(OSError, struct.error):
                stick.serve(client)
            print(stick.seconds, flush=True)
