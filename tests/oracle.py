# SPDX-License-Identifier: GPL-3.0-or-later
"""Signals written out from their definitions, with none of the module's code."""

import numba
import numpy as np
import scipy.signal

PAPER_PROFILE = np.exp(-np.arange(5) / 5) / np.exp(-np.arange(5) / 5).sum()
AMPLITUDES = {"bpsk": [-1, 1], "qpsk": [-1, 1], "16qam": [-3, -1, 1, 3], "64qam": [-7, -5, -3, -1, 1, 3, 5, 7]}


def noise(rng, shape, snr_db=0.0):
    """Return noise that lies `snr_db` below unit power."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * np.sqrt(0.5 * 10 ** (-snr_db / 10))


def rayleigh(rng, count):
    return noise(rng, (count, 5)) * np.sqrt(PAPER_PROFILE)


def equation_1(waveform, taps, cfo, sfo):
    """Return noiseless preambles at unit power, a row for each row of taps. n runs from -Ng, to take in the prefix."""
    size, guard, k = waveform.fft_len, waveform.cp_len, waveform.carriers
    taps = np.atleast_2d(taps)
    response = taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[1]), k) / size)
    n, symbols = np.arange(-guard, size), []
    for m in (0, 1):
        n_m = guard + m * (size + guard)
        waves = np.exp(2j * np.pi * np.outer(k, n * (1 + sfo) + sfo * n_m) / size)
        turn = np.exp(2j * np.pi * (n_m + n) * (1 + sfo) * cfo / size)
        symbols.append(turn * ((response * waveform.training) @ waves) / np.sqrt(len(k)))
    return np.hstack(symbols)


def polarity(count):
    """802.11's pilot signs, from the scrambler as the standard draws it."""
    register, signs = [1] * 7, []
    for _ in range(count):
        bit = register[6] ^ register[3]
        register = [bit, *register[:6]]
        signs.append(1 - 2 * bit)
    return np.array(signs)


def constellation(rng, modulation, shape):
    levels = np.array(AMPLITUDES[modulation], float)
    if modulation == "bpsk":
        return rng.choice(levels, shape) + 0j
    return (rng.choice(levels, shape) + 1j * rng.choice(levels, shape)) / np.sqrt(2 * np.mean(levels**2))


class Transmission:
    """Periodic frames as a function of continuous time, so that any clock can sample them exactly."""

    def __init__(self, waveform, frames, gap, rng, missing=()):
        self.waveform, self.frames = waveform, frames
        count, pilots = waveform.payload_symbols, np.isin(waveform.carriers, waveform.pilot_carriers)
        self.values = np.zeros((frames, 2 + count, len(pilots)), complex)
        self.values[:, :2] = waveform.training
        self.data = constellation(rng, waveform.modulation, (frames, count, np.sum(~pilots)))
        self.values[:, 2:, ~pilots] = self.data
        self.values[:, 2:, pilots] = np.outer(polarity(count), waveform.pilot_symbols)
        self.values[list(missing)] = 0
        self.period = (2 + count) * (waveform.fft_len + waveform.cp_len) + gap

    def at(self, times):
        waveform = self.waveform
        frame, within = np.divmod(times + 0.5, self.period)
        symbol, phase = np.divmod(within, waveform.fft_len + waveform.cp_len)
        on = np.flatnonzero((frame >= 0) & (frame < self.frames) & (symbol < self.values.shape[1]))
        rows = (frame[on] * self.values.shape[1] + symbol[on]).astype(int)
        step = np.exp(2j * np.pi * (phase[on] - 0.5 - waveform.cp_len) / waveform.fft_len)
        columns = dict(zip(waveform.carriers.tolist(), self.values.reshape(-1, len(waveform.carriers)).T))
        total = np.zeros(len(on), complex)
        for k in range(max(columns), min(columns) - 1, -1):  # Horner's rule
            total *= step
            if k in columns:
                total += columns[k][rows]
        out = np.zeros(len(times), complex)
        out[on] = total * step ** min(columns) / np.sqrt(len(columns))
        return out

    def receive(self, cfo=0.0, sfo=0.0, delay=100.0, taps=(1,), tail=None):
        """Return the samples of a receiver with these offsets, and where each frame starts in them."""
        tail = 600 + 4 * self.waveform.fft_len if tail is None else tail
        n = np.arange(int((delay + self.frames * self.period) / (1 + sfo)) + tail)
        samples = np.convolve(self.at(n * (1 + sfo) - delay), taps)[: len(n)]
        starts = (delay + self.waveform.cp_len + self.period * np.arange(self.frames)) / (1 + sfo)
        return shift(samples, cfo * (1 + sfo), self.waveform.fft_len), starts


def shift(samples, cfo, fft_len=64):
    return samples * np.exp(2j * np.pi * cfo * np.arange(len(samples)) / fft_len)


def sinc_resample(samples, sfo, half=64):
    """Return the samples at times n(1 + sfo), through a long Blackman-windowed sinc."""
    times = np.arange(int((len(samples) - 1) / (1 + sfo))) * (1 + sfo)
    return _sinc_at(np.pad(np.asarray(samples, complex), half + 1), times, np.arange(1 - half, half + 1))


@numba.njit(fastmath=True, error_model="numpy")
def _sinc_at(padded, times, offsets):
    half, out = offsets[-1], np.zeros(len(times), np.complex128)
    cosines, sines, signs = np.cos(np.pi * offsets / half), np.sin(np.pi * offsets / half), 1.0 - 2 * (offsets % 2)
    places, weights = offsets * 1.0, np.zeros(len(offsets))
    for n, time in enumerate(times):
        part, near = time - int(time) + 1e-12, padded[int(time) + 2 :]
        turn, total = np.exp(1j * np.pi * part / half), 0j
        for j in range(len(offsets)):
            cosine = turn.real * cosines[j] + turn.imag * sines[j]  # of π·distance/half
            weights[j] = signs[j] / (part - places[j]) * (0.34 + cosine * (0.5 + 0.16 * cosine))
        for j in range(len(offsets)):
            total += complex(near[j].real * weights[j], near[j].imag * weights[j])
        out[n] = total * np.sin(np.pi * part) / np.pi
    return out


def fading_frames(waveform, frames, rng, snr_db, max_cfo=4.0, max_sfo=100e-6):
    """Return a stream whose frames each have their own Rayleigh channel, timing and offsets, and its truth."""
    slot = 2 * waveform.symbol_len + 200
    cfo, sfo = rng.uniform(-max_cfo, max_cfo, frames), rng.uniform(-max_sfo, max_sfo, frames)
    delay, n = rng.uniform(20, 120, frames), np.arange(slot)
    times = n * (1 + sfo[:, None]) - delay[:, None]
    clean = Transmission(waveform.with_payload(0), 1, 0, rng).at(times.ravel()).reshape(frames, slot)
    rows = sum(np.roll(clean, lag, axis=1) * taps[:, None] for lag, taps in enumerate(rayleigh(rng, frames).T))
    rows = rows * np.exp(2j * np.pi * np.outer(cfo * (1 + sfo), n) / waveform.fft_len)
    starts = slot * np.arange(frames) + (delay + waveform.cp_len) / (1 + sfo)
    samples = np.append(rows.ravel(), np.zeros(600))
    return samples + noise(rng, len(samples), snr_db), starts, cfo, sfo


def decibels(power):
    return 10 * np.log10(power)


def off_channel(samples, carriers):
    """Return a sender that many subcarriers away, as the receiver's own filter lets it through."""
    return scipy.signal.resample_poly(shift(scipy.signal.resample_poly(samples, 4, 1), carriers, 256), 1, 4)


def moving_channel(rng, samples, doppler):
    """Four Rayleigh taps, each a sum of 16 paths. `doppler` is in cycles a sample."""
    n, out = np.arange(len(samples)), 0
    knots = np.linspace(0, len(samples), 200)
    for delay, power in enumerate([0.5, 0.25, 0.15, 0.1]):
        turns = np.outer(knots, doppler * np.cos(2 * np.pi * rng.random(16))) + rng.random(16)
        out = out + np.roll(samples, delay) * np.interp(
            n, knots, np.sqrt(power / 16) * np.exp(2j * np.pi * turns).sum(1)
        )
    return out


def narrowband(rng, kind, count):
    """Return a signal that is no OFDM, at unit power."""
    if kind == "pulses":
        return np.convolve(rng.choice([-1, 1], count // 8 + 1).repeat(8)[:count], np.hanning(9) / 4, "same") + 0j
    length, index, levels = {"gfsk": (20, 0.5, 2), "fm": (12, 1.5, 64), "ais": (100, 0.5, 2), "dmr": (50, 0.8, 4)}[kind]
    steps = rng.choice(np.linspace(-1, 1, levels), count // length + 1).repeat(length)[:count]
    return np.exp(
        1j * np.pi * index / length * np.cumsum(np.convolve(steps, np.hanning(length + 2) / (length / 2), "same"))
    )


def heard_by_crystal(samples, rate, frequency, ppm):
    """Return what a receiver makes of a station, if its one crystal is fast by `ppm`."""
    fast = ppm * 1e-6
    return shift(sinc_resample(samples, -fast / (1 + fast), 12), -fast * frequency / (1 + fast), rate)
