# SPDX-License-Identifier: GPL-3.0-or-later
"""Links as hobbyists build them. `python tests/home_made.py sent|blind FIRST END [rough]` scores them."""

import logging
import sys
from dataclasses import dataclass, replace

import numpy as np
import scipy.signal
from gnuradio import ofdmsync
from oracle import noise, sinc_resample

PREAMBLES = ["twice", "four times", "once", "halves", "zadoff-chu", "chirp"]
MODULATIONS = ["bpsk", "qpsk", "dqpsk", "8psk", "16qam"]
TROUBLES = ["lost samples", "fading", "phase noise", "long echo", "clipping", "a spur"]


@dataclass(frozen=True)
class Link:
    size: int = 64
    prefix: int = 16
    low: int = -26
    high: int = 26
    preamble: str = "twice"
    modulation: str = "qpsk"
    pilots: int = 7  # carriers apart
    symbols: int = 30
    frames: int = 12
    pause: int = 200
    is_looped: bool = False
    is_real: bool = False
    rate: float = 1e6
    ratio: float = 1.0  # the recorder's nominal rate over `rate`
    cfo_hz: float = 2100.0
    drift_hz: float = 0.0
    ppm: float = 20.0
    snr_db: float = 22.0
    troubles: tuple = ()

    @property
    def carriers(self):
        return np.setdiff1d(np.arange(self.low, self.high + 1), [0])

    def _modulated(self, cells):
        grid = np.zeros((len(cells), self.size), complex)
        grid[:, self.carriers] = cells
        return np.fft.ifft(grid)[:, np.arange(-self.prefix, self.size)].ravel() * self.size / cells.shape[1] ** 0.5

    def _head(self, rng):
        count = len(self.carriers)
        known = 1j ** rng.integers(4, size=count)
        if self.preamble == "zadoff-chu":
            known = np.exp(-25j * np.pi * np.arange(count) ** 2 / count)
        if self.preamble == "halves":
            known = known * (self.carriers % 2 == 0) * 2**0.5
        sweep = np.exp(2j * np.pi * np.cumsum(np.linspace(self.low, self.high, 3 * self.size)) / self.size)
        times = {"twice": 2, "zadoff-chu": 2, "four times": 4}.get(self.preamble, 1)
        return np.r_[sweep[: len(sweep) * (self.preamble == "chirp")], self._modulated(np.tile(known, (times, 1)))]

    def _payload(self, rng):
        shape = self.symbols, len(self.carriers)
        order = {"bpsk": 2, "8psk": 8}.get(self.modulation, 4)
        cells = np.exp(2j * np.pi * (rng.integers(order, size=shape) + 0.5 * (order == 4)) / order)
        if self.modulation == "dqpsk":
            cells = cells.cumprod(axis=0)
        if self.modulation == "16qam":
            cells = (2 * cells + np.exp(0.5j * np.pi * (rng.integers(4, size=shape) + 0.5))) / 5**0.5
        if self.pilots:
            cells[:, self.carriers % self.pilots == 0] = 1
        return self._modulated(cells)

    def sent(self, rng):
        head = self._head(rng)
        pauses = [self.pause] if self.is_looped else rng.integers(self.pause, 3 * self.pause + 1, self.frames)
        return np.concatenate([np.r_[head, self._payload(rng), np.zeros(pause)] for pause in pauses])

    def heard(self, rng, air):
        """Return the recording of `air`, which is at the transmitter's rate."""
        taps = np.r_[1, 0.5 * noise(rng, self.prefix // 2) / (self.prefix // 2) ** 0.5]
        if "long echo" in self.troubles:
            length = 6 * self.prefix
            taps = np.r_[taps, 0.3 * noise(rng, length) * np.exp(-3 * np.arange(length) / length) * (6 / length) ** 0.5]
        air = scipy.signal.oaconvolve(air, taps / np.linalg.norm(taps))
        if "fading" in self.troubles:
            air = air + 0.3 * np.roll(air, 2) * np.exp(
                2j * np.pi * (rng.random() + rng.uniform(-1, 1) * np.linspace(0, 1, len(air)))
            )
        share = np.linspace(0, 1, len(air))
        turns = np.cumsum(self.cfo_hz + self.drift_hz * (share - 0.5)) / self.rate
        if "phase noise" in self.troubles and not self.is_real:
            turns += np.cumsum(rng.normal(0, 0.004 / self.size**0.5, len(air)))
        x = sinc_resample(air, (1 + self.ppm * 1e-6) / self.ratio - 1, 12)
        x = x * np.exp(
            2j
            * np.pi
            * np.interp(np.arange(len(x)) * (1 + self.ppm * 1e-6) / self.ratio, share * (len(air) - 1), turns)
        )
        if "clipping" in self.troubles:
            x = x / np.maximum(np.abs(x) / 1.4, 1)
        if "a spur" in self.troubles:
            x = x + 0.2 * np.exp(
                2j * np.pi * rng.uniform(self.low, self.high) / self.size / self.ratio * np.arange(len(x))
            )
        for _ in range(rng.integers(1, 4) * ("lost samples" in self.troubles)):
            x = np.delete(x, slice(at := rng.integers(len(x)), at + round(min(2000, len(x) / 20) ** rng.random())))
        x = x + noise(rng, len(x), self.snr_db)
        return x.real if self.is_real else x

    def record(self, rng):
        """Return what the transmitter was given, and the recording."""
        sent = self.sent(rng)
        air = (
            np.tile(sent, self.frames + 1)[rng.integers(len(sent)) :] if self.is_looped else np.pad(sent, 3 * self.size)
        )
        return sent.real if self.is_real else sent, self.heard(rng, air)

    def analyze(self, rng, with_sent=False, **options):
        sent, heard = self.record(rng)
        options |= {"sent": sent, "sent_rate": self.rate} if with_sent else {}
        return ofdmsync.analyze(heard, samp_rate=self.rate * self.ratio, **options)

    def errors(self, reading):
        """Return the errors of CFO and SFO in their deviations. One that is withheld has none."""
        miss = reading["cfo_hz"] + reading["offset_hz"] / (1 + self.ppm * 1e-6) - self.cfo_hz
        if modulo := reading.get("cfo_modulo_hz"):
            miss -= modulo * round(miss / modulo)
        has_sfo = reading.get("sfo") is not None
        return abs(miss) / reading["cfo_hz_std"], has_sfo and abs(reading["sfo"] - self.ppm * 1e-6) / reading["sfo_std"]


SOUND = Link(512, 64, 12, 140, symbols=60, frames=1, pause=600, is_real=True, rate=48e3, cfo_hz=0.0)


def draw(rng, is_rough=False):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    troubles = tuple(map(str, rng.choice(TROUBLES, rng.integers(1, 4), replace=False))) if is_rough else ()
    shared = {
        "preamble": pick(*PREAMBLES),
        "modulation": pick(*MODULATIONS),
        "pilots": pick(0, 5, 9),
        "troubles": troubles,
    }
    shared |= {"ppm": rng.uniform(-70, 70), "snr_db": rng.uniform(14, 30)}
    if rng.random() < 0.3:
        size = pick(256, 512, 1024, 2048)
        lengths = {"size": size, "prefix": size // pick(4, 8), "low": size // 40, "high": size // pick(3, 4, 7)}
        return replace(
            SOUND, **lengths, **shared, symbols=rng.integers(50, 120), frames=pick(1, 2), ratio=pick(1, 1, 44.1 / 48)
        )
    size = pick(32, 64, 64, 128, 256)
    edge = round(size * rng.uniform(0.26, 0.41))
    timing = {
        "symbols": rng.integers(12, 50),
        "frames": pick(3, 8, 20),
        "pause": pick(0, 70, 900),
        "is_looped": pick(False, True),
    }
    radio = {"ratio": pick(1, 1, 1, 2.048, 2.4), "cfo_hz": rng.uniform(-2.5, 2.5) * 1e6 / size}
    return Link(size, max(8, size // pick(4, 8)), -edge, edge, **timing, **radio, **shared)


def scores(seeds, with_sent, is_rough=False):
    """Return a row a link: the errors of CFO and SFO in deviations, and the SFO's deviation in ppm."""
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        link = draw(rng, is_rough)
        try:
            reading = link.analyze(rng, with_sent).readings[0]
            rows.append((*link.errors(reading), (reading.get("sfo_std") or np.inf) * 1e6))
        except (ValueError, IndexError) as error:
            reading = {"basis": repr(error)}
            rows.append((0, 0, np.inf))
        if max(rows[-1][:2]) > 3 or rows[-1][2] > 10:
            print(seed, np.round(rows[-1], 2), reading.get("basis"), *vars(link).values(), flush=True)
    return np.array(rows, float)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    found = scores(range(int(sys.argv[2]), int(sys.argv[3])), sys.argv[1] == "sent", "rough" in sys.argv)
    print(f"{len(found)} links: {np.sum(found[:, 2] < 10)} have an SFO known to 10 ppm.")
    for limit in (3, 5):
        print(f"Beyond {limit} deviations in CFO or SFO: {np.sum(found[:, :2].max(axis=1) > limit)}")
