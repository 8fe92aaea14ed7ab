# SPDX-License-Identifier: GPL-3.0-or-later
"""Remove steady tones from a stream of frames: spurs of the receiver, or a carrier nearby.

The spectrum is searched, at growing intervals, for lines that stand well above the subcarriers around them. A Kalman
filter then follows each line's amplitude and frequency, and subtracts it. It learns most between frames, where there is
nothing else. A stream with no such line passes unchanged.
"""

import numpy as np

from .filters import Covariance, kalman_predict, kalman_update
from .kernels.jit import Struct, kernel, routine
from .kernels.vectors import is_finite, power, quick_phasor, single, single_complex
from .sample_buffer import SampleBuffer

_JUMP = 16  # times the error's variance: four deviations
_PRESENT = 0.35  # of its mean amplitude, which a tone keeps in a block
_MOST_OF_THE_TIME = 0.75  # share of the blocks; the lines of a periodic preamble show in fewer
_SAME_LEVEL = 0.5  # change of amplitude within which a known tone is still there


class _Tone(Struct):
    amplitude: complex
    phase: float  # of the oscillator at this block's start, in cycles
    frequency: float  # radians a sample
    error: complex  # summed over this block so far, as are the next two
    energy: float
    count: int
    amplitude_var: float
    cross: float
    rate_var: float  # of the amplitude's change in a block


_MOST_TONES = 8
# In blocks of N samples: a look, the first glance, and between looks:
_LOOK = 32
_GLANCE = 6
_RAREST = 16_384
_WHOLE_LOOK = 512  # for a recording. It spans some pauses too, in which a tone is plainest
_STANDS_OUT = 2.5  # times a subcarrier's power. Constant pilots and repeated frames make lines of about 1
_NEAR_DC = 4  # lines of a look: an eighth of a subcarrier. Settling DC lies there, and each frame removes its own
_FAINTEST = 1e-3  # of all power
# Rad² a block: a tone 6 dB down is then averaged over about 70 blocks:
_PHASE_WANDER = 1.6e-5
_RATE_WANDER = 1e-9


@routine
def _learn(tone: _Tone, size: int) -> None:
    error = tone.error * (1 / size)
    noise = tone.energy / size**2 + 1e-300
    if is_finite(noise):
        if power(error) > _JUMP * (tone.amplitude_var + noise):  # the tone has jumped, or gone
            tone.amplitude_var += power(error)
        gain, rate_gain, after = kalman_update(Covariance(tone.amplitude_var, tone.cross, tone.rate_var), noise)
        turning = (error * tone.amplitude.conjugate()).imag / (power(tone.amplitude) + tone.amplitude_var + 1e-300)
        tone.amplitude += error * gain
        tone.frequency += rate_gain * turning / size
        tone.amplitude_var, tone.cross, tone.rate_var = after
    ahead = kalman_predict(Covariance(tone.amplitude_var, tone.cross, tone.rate_var), 1.0)
    tone.amplitude_var = ahead.value + _PHASE_WANDER * power(tone.amplitude)
    tone.cross = ahead.cross
    tone.rate_var = ahead.rate + _RATE_WANDER * power(tone.amplitude)
    tone.error = 0
    tone.energy = 0
    tone.count = 0


@routine
def _subtract(block: np.ndarray, tone: _Tone) -> None:
    first = single(tone.phase)
    step = single(tone.frequency / (2 * np.pi))
    done = single(tone.count)
    amplitude = single_complex(tone.amplitude)
    error = single_complex(0)
    energy = single(0)
    for n in range(len(block)):
        turn = quick_phasor(first + step * (done + single(n)))
        rest = block[n] - amplitude * turn
        block[n] = rest
        error = error + rest * turn.conjugate()
        energy = energy + power(rest)
    tone.error = tone.error + error
    tone.energy = tone.energy + energy
    tone.count = tone.count + len(block)


@kernel
def subtract_tones(x: np.ndarray, tones: np.ndarray, size: int) -> None:
    for tone in tones:
        done = 0
        while done < len(x):
            block = x[done : done + size - tone.count]
            _subtract(block, tone)
            done += len(block)
            if tone.count == size:
                tone.phase += tone.frequency / (2 * np.pi) * size
                tone.phase -= np.floor(tone.phase)
                _learn(tone, size)


def _centred(samples: np.ndarray) -> np.ndarray:
    """Leave DC to the detector and the tracker, which remove it exactly."""
    samples = np.where(np.isfinite(samples), samples, 0).astype(complex)
    return samples - samples.mean()


def _strongest_line(x: np.ndarray, size: int, threshold: float, floor: float) -> float | None:
    """Return the frequency of the strongest line that stands out, in radians a sample."""
    count = len(x)
    spectrum = np.abs(np.fft.fft(x * np.hanning(count))) ** 2 * (8 / 3 / count**2)
    lines = spectrum + np.roll(spectrum, 1) + np.roll(spectrum, -1)
    bands = spectrum.reshape(size, -1).sum(axis=1)
    around = np.sort(bands.take(np.add.outer(np.arange(size), np.arange(-5, 6)), mode="wrap"))[:, -4]
    lines[lines <= np.maximum(threshold * np.repeat(around, count // size), floor)] = 0
    lines[np.arange(-_NEAR_DC, _NEAR_DC + 1)] = 0
    if not lines.any():
        return None
    frequency = 2 * np.pi * lines.argmax() / count
    for _ in range(2):
        early, late = (x * np.exp(-1j * frequency * np.arange(count))).reshape(2, -1).sum(axis=1)
        frequency += np.angle(late * early.conj()) / (count / 2)
    return frequency


def _find_tones(samples: np.ndarray, size: int, threshold: float, at: int) -> np.ndarray:
    """Return a filter for each tone in `samples`, set to begin at their index `at`."""
    x = _centred(samples)
    blocks = len(samples) // size
    found: list[tuple[complex, float]] = []
    floor = _FAINTEST * np.vdot(x, x).real / len(x)
    for _ in range(2 * _MOST_TONES):
        frequency = _strongest_line(x, size, threshold, floor)
        if frequency is None:
            break
        wave = np.exp(1j * frequency * (np.arange(len(x)) - at))
        parts = (x * wave.conj()).reshape(blocks, -1).mean(axis=1)
        amplitude = parts.mean()
        # A tone stands out all the time. The lines of a preamble that comes again and again do not.
        along = (parts * amplitude.conj()).real / abs(amplitude)
        rest = np.mean(np.abs(x.reshape(blocks, -1)) ** 2, axis=1) - np.abs(parts) ** 2
        if np.mean((along > _PRESENT * abs(amplitude)) & (along**2 > 1.2 * rest / size)) > _MOST_OF_THE_TIME:
            found.append((amplitude, frequency))
        x -= amplitude * wave
    tones = np.zeros(len(found), _Tone)
    noise = np.vdot(x, x).real / len(x) / size
    tones["amplitude"] = [tone[0] for tone in found]
    tones["frequency"] = [tone[1] for tone in found]
    tones["amplitude_var"] = 8 * noise / blocks
    tones["rate_var"] = 16 * noise / blocks**3
    return tones


def without_tones(samples: np.ndarray, size: int) -> np.ndarray:
    """Return a whole recording without the tones that stand above its subcarriers, which are 1/`size` apart."""
    look = min(len(samples) // (2 * size) * 2, _WHOLE_LOOK) * size
    if not look:
        return samples
    tones = _find_tones(samples[:look], size, _STANDS_OUT, 0)[:_MOST_TONES]
    if not len(tones):
        return samples
    clean = samples.astype(np.complex64)
    subtract_tones(clean, tones, size)
    return clean


class SpurFreeBuffer:
    """A `SampleBuffer` whose samples have lost their tones. `heard` holds them as they came.

    A stream's first samples wait for a glance at them, and if that suggests a tone, for a whole look. If it `is_prompt`
    they do not wait, and keep their tones.
    """

    def __init__(
        self, fft_len: int, carriers: int, strongest: float, lead: int, start: int, is_prompt: bool = False
    ) -> None:
        """`carriers` counts those in use, and `strongest` is the largest amplitude of a pilot or a training carrier."""
        self._size = fft_len
        self._carriers = carriers
        self._start = start
        self._threshold = _STANDS_OUT * strongest**2
        self.heard = self._clean = SampleBuffer(lead, start)
        self._tones: np.ndarray = np.zeros(0, _Tone)
        self.end = start
        self._wait = 0 if is_prompt else _GLANCE * self._size
        self._next_look = start + _LOOK * self._size

    @property
    def first(self) -> int:
        return self._clean.first

    @property
    def samples(self) -> np.ndarray:
        return self._clean.samples[: self.end - self.first]

    def prepare(self) -> None:
        """Compile or load the kernel."""
        subtract_tones(self.heard.samples, self._tones[:0], self._size)

    def discard_before(self, index: int) -> None:
        self.heard.discard_before(min(index, self._next_look - _LOOK * self._size))
        if self._clean is not self.heard:
            self._clean.discard_before(min(index, self.heard.first))

    def append(self, samples: np.ndarray, final: bool = False) -> None:
        """With `final`, nothing waits any longer."""
        self.heard.append(samples)
        if self._wait and not self._begin(final):
            return
        while self._next_look <= self.heard.end:
            self._clean_up_to(self._next_look)
            self._look(self.end - _LOOK * self._size, self.end)
            self._next_look += min(3 * (self.end - self._start), _RAREST * self._size)
        self._clean_up_to(self.heard.end)

    def _begin(self, final: bool) -> bool:
        held = self.heard.end - self._start
        if self._wait == _GLANCE * self._size <= held:
            self._wait = _LOOK * self._size if self._suggests_tone() else 0
        if self._wait > _GLANCE * self._size and (held >= self._wait or final):
            self._look(self._start, self._start + min(held, self._wait) // (2 * self._size) * 2 * self._size)
            self._wait = 0
        self._wait *= not final
        return not self._wait

    def _suggests_tone(self) -> bool:
        """Tell whether one frequency is strong in nearly all of the first blocks."""
        blocks = _centred(self.heard.between(self._start, self._start + _GLANCE * self._size)).reshape(_GLANCE, -1)
        powers = np.abs(np.fft.fft(blocks, 2 * self._size)) ** 2
        return bool(np.any(np.sort(powers, axis=0)[1] > 2 * powers.mean() * self._size / self._carriers))

    def _look(self, first: int, end: int) -> None:
        """Keep the filters whose tones are still there, and start others."""
        samples = self.heard.between(first, end)
        found = _find_tones(samples, self._size, self._threshold, self.end - first)
        if len(self._tones):
            x = _centred(samples)
            there = np.abs(np.exp(-1j * np.outer(self._tones["frequency"], np.arange(len(x)))) @ x) / len(x)
            kept = self._tones[np.abs(there - np.abs(self._tones["amplitude"])) < _SAME_LEVEL * there]
            distances = np.abs(np.exp(1j * np.subtract.outer(found["frequency"], kept["frequency"])) - 1)
            found = np.concatenate([kept, found[np.all(distances > 2 * np.pi / len(x), axis=1)]])
        self._tones = found[:_MOST_TONES]
        if len(found) and self._clean is self.heard:
            self._clean = SampleBuffer(0, self.heard.first)
            self._clean.append(self.heard.between(self.heard.first, self.end))

    def _clean_up_to(self, end: int) -> None:
        if self._clean is not self.heard:
            self._clean.append(self.heard.between(self.end, end))
            subtract_tones(self._clean.between(self.end, end), self._tones, self._size)
        self.end = end

    def pad(self, count: int) -> None:
        """End the stream with zeros."""
        self._tones = self._tones[:0]
        self._next_look = self.heard.end + 2 * count
        self.append(np.zeros(count, np.complex64))
