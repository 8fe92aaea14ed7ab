"""Search the bands for a station to calibrate from."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from ..dsp import checks
from ..dsp.calibration import spectrum
from ..dsp.calibration.calibrator import Calibrator
from ..dsp.signals import dab, lte
from ..dsp.signals.bands import BANDS, Band
from ..io.errors import InputError
from .text import hertz_option

_LOOK_SECONDS = 0.008
_FIRST_SETTLE, _SURE_SETTLE = 0.05, 0.35  # seconds after a retune: at first, and what no radio should exceed by much
_TV_HOP = 6e6  # the narrowest channel
_NEAR_HZ = 200e3  # between a channel's middle and where its edges put it
_TRY_SECONDS = {"lte": 0.12, "dab": 0.25, "tv": 0.34}
_DIFFERENT_DB = 1.0  # on average between two spectra; noise alone gives 0.3
_MOST_STALE_HOPS = 5
_MOST_TRIES = 4  # in a band, for each family


class Tuner(Protocol):
    samp_rate: float

    def tune(self, frequency: float, settle: float) -> float:
        """Retune, and drop what has come so far and `settle` seconds more. Return the frequency that was set."""

    def read(self, seconds: float) -> np.ndarray: ...


def _family(signal: str) -> str:
    return signal if signal in ("auto", "lte", "dab") else "tv"


def choose_bands(
    names: Sequence[str | tuple[float, float]], signal: str, reach: Sequence[tuple[float, float]]
) -> list[Band]:
    """Return the named bands, or all, as far as they can hold the signal and the radio reaches them."""
    bands = [] if names else BANDS
    for name in names:
        if isinstance(name, tuple):
            bands.append(Band("the range", "any", *name))
            continue
        number = re.fullmatch(r"(?:b|band|lte)?(\d\d?)", name)
        found = [
            each for each in BANDS if name in (each.name, each.family) or number and int(number[1]) in each.numbers
        ]
        if not found:
            known = dict.fromkeys(["lte", "tv", *(each.name for each in BANDS)])
            raise InputError(f"unknown --band {name!r}: {checks.suggestion(name, known)}, or write 790M:822M")
        bands += found
    bands = [each for each in bands if _family(signal) in ("auto", each.family) or each.family == "any"]
    inside = [each._replace(low=max(each.low, low), high=min(each.high, high)) for each in bands for low, high in reach]
    inside = [each for each in inside if each.high > each.low]
    if not inside or signal == "drm":
        raise InputError("there is no band to scan for that --signal and --band within the radio's reach: give --freq")
    return inside


class Scan:
    """`on_hop` gets the number of hops done, of `hops`."""

    def __init__(self, tuner: Tuner, bands: list[Band], signal: str, reach: tuple[float, float]) -> None:
        self._tuner, self._bands, self._signal, self._reach = tuner, bands, signal, reach
        self._settle, self._is_settle_known = _FIRST_SETTLE, False
        self._tried: list[float] = []
        self._done = 0
        self.hops = sum(len(self._hops(band)) for band in bands)

    def _hops(self, band: Band) -> np.ndarray:
        """A channel at the band's edge needs some spectrum beyond it."""
        step = _TV_HOP if band.family == "tv" else spectrum.hop_hz(self._tuner.samp_rate)
        low, high = (band.low + 2e6, band.high) if band.family == "tv" else (band.low - step / 4, band.high + step)
        return np.arange(max(low, self._reach[0] * 1.001), max(min(high, self._reach[1] * 0.999), low + 1), step)

    def _look(self, frequency: float, settle: float) -> np.ndarray:
        self._tuner.tune(frequency, settle)
        return spectrum.spectrum_db(self._tuner.read(_LOOK_SECONDS), self._tuner.samp_rate)

    def _was_stale(self, hops: np.ndarray, spectra: list[np.ndarray]) -> bool:
        """No radio says when a retune has taken effect. Look slowly where the sweep changed most, and compare."""
        steps = np.abs(np.diff(spectra, axis=0)).mean(axis=1)
        if self._is_settle_known or not len(steps) or steps.max() < _DIFFERENT_DB:
            return False
        at = int(steps.argmax())
        for hop in (at, at + 1):
            slow = self._look(hops[hop], _SURE_SETTLE)
            if np.abs(slow - spectra[hop]).mean() > steps[at] / 2:
                return self._settle < _SURE_SETTLE
        self._is_settle_known = True
        return False

    def _sweep(self, hops: np.ndarray, on_hop: Callable[[int], None]) -> list[np.ndarray]:
        spectra = []
        for frequency in hops:
            spectra.append(self._look(frequency, self._settle))
            self._done += 1
            on_hop(self._done)
        while self._was_stale(hops, spectra):
            self._settle *= 2
            self._look_again(hops, spectra, self._settle)
        return spectra

    def _look_again(self, hops: np.ndarray, spectra: list[np.ndarray], settle: float) -> None:
        """What was seen belongs to that hop or to one shortly before. The empty stretches need no second look."""
        floor = min(spectra, key=np.mean)
        is_busy = [np.abs(each - floor).mean() > _DIFFERENT_DB for each in spectra]
        for hop in range(len(hops)):
            if any(is_busy[max(0, hop - 1) : hop + _MOST_STALE_HOPS]):
                spectra[hop] = self._look(hops[hop], settle)

    def _candidates(self, band: Band, hops: np.ndarray, spectra: list[np.ndarray]) -> Iterator[tuple[str, float]]:
        for family in ("lte", "dab", "tv"):
            if band.family not in (family, "any") or _family(self._signal) not in (family, "auto"):
                continue
            if family == "tv":
                found = spectrum.filled_hops(hops.tolist(), spectra)
            else:
                found = spectrum.channels(
                    hops[0], spectra, self._tuner.samp_rate, lte.WIDTHS if family == "lte" else [dab.WIDTH]
                )
            yield from ((family, frequency) for frequency in found[:_MOST_TRIES])

    def _try(self, family: str, frequency: float) -> tuple[Calibrator, float] | None:
        tuned = self._tuner.tune(round(frequency, -4), 2 * self._settle + 0.05)
        signal = self._signal if family == "tv" else family
        calibrator = Calibrator(self._tuner.samp_rate, tuned, signal, near=_NEAR_HZ)
        calibrator.process(self._tuner.read(_TRY_SECONDS[family]))
        self._tried.append(tuned)
        return (calibrator, tuned) if calibrator.reading() else None

    def _try_all(self, band: Band, hops: np.ndarray, spectra: list[np.ndarray]) -> tuple[Calibrator, float] | None:
        return next(filter(None, (self._try(*each) for each in self._candidates(band, hops, spectra))), None)

    def run(self, on_hop: Callable[[int], None]) -> tuple[Calibrator, float]:
        """Return a calibrator that follows a station, and the frequency to which the radio is still tuned."""
        swept_bands = []
        for band in self._bands:
            hops = self._hops(band)
            swept_bands.append((band, hops, self._sweep(hops, on_hop)))
            if found := self._try_all(*swept_bands[-1]):
                return found
        # A retune may be slow only now and then. So look again at all of the first band, and where the rest are busy.
        for number, (band, hops, spectra) in enumerate(each for each in swept_bands if each[0].family != "tv"):
            if number == 0:
                spectra = [self._look(hop, _SURE_SETTLE) for hop in hops]
            else:
                self._look_again(hops, spectra, min(3 * self._settle, _SURE_SETTLE))
            if found := self._try_all(band, hops, spectra):
                return found
        swept = ", ".join(f"{each.name} ({each.low / 1e6:g} to {each.high / 1e6:g} MHz)" for each in self._bands)
        seen = (
            f"listened at {', '.join(map(hertz_option, dict.fromkeys(self._tried)))}"
            if self._tried
            else "saw nothing above the noise"
        )
        raise InputError(
            f"no station was found: swept {swept}, and {seen}. "
            "Check the antenna, try it by a window and with another --gain, or give a station's --freq"
        )
