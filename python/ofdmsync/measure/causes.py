"""Say why samples give nothing, and what to do about it, from what a survey found in them."""

from collections.abc import Sequence

import numpy as np

from ..dsp.blind import occupancy
from ..dsp.blind.numerology import Numerology
from ..dsp.receiver.settings import Settings
from ..io.errors import InputError
from ..io.recordings.formats import RAW
from ..io.recordings.recording import Recording, counts_up, from_complex, log, to_complex
from .known_frames import FrameFind, loudest
from .learning import whole_shape
from .survey import Signal, Survey, cleaned
from .text import hertz_option

_FLAT = "the samples are real-valued (I or Q is constant or counts up, or they are equal): record complex samples"
_HALF = (
    "the samples are real-valued and their signal reaches down to 0 Hz, as half of an I/Q pair does: record both halves"
)
_NEAR_FULL_SCALE = 0.12  # share of the values beyond half of it. Misread integers have a quarter or more there
_FLOAT_DECADES = 4  # that the middle four fifths of true samples' sizes span at most
_LOOKED_AT = 1 << 18  # samples


def _is_flat(samples: np.ndarray) -> bool:
    parts = samples.real, samples.imag
    is_flat = [bool(np.all(part == part[0])) or counts_up(part[:4000]) for part in parts]
    return not all(is_flat) and (any(is_flat) or np.array_equal(*parts))


def _is_half_of_a_pair(samples: np.ndarray) -> bool:
    """A complex signal about 0 Hz folds there. Audio leaves the lowest frequencies empty, but for hum."""
    levels = occupancy.spectrogram(cleaned(samples[:_LOOKED_AT])[0]).mean(axis=0)
    levels = levels[len(levels) // 2 + 1 :]
    usual = np.average(levels, weights=levels + 1e-30)
    width = np.count_nonzero(levels > usual / 4)
    return bool(np.quantile(levels[: max(3, width // 10)], 0.3) > usual / 4 > 2 * np.quantile(levels, 0.05))


def _looks_right(samples: np.ndarray, raw_format: str) -> bool:
    """Tell whether values are spread as a radio's are. Bytes that are read in the wrong format are not."""
    sizes = np.abs(samples[:_LOOKED_AT].view(np.float32))
    if np.dtype(RAW[raw_format]).kind != "f":
        return bool(np.mean(sizes > 0.5) < _NEAR_FULL_SCALE)
    low, high = np.quantile(np.r_[sizes[sizes != 0], 1.0], [0.1, 0.9])
    return bool(1e-15 < high < min(1e12, low * 10**_FLOAT_DECADES))


@np.errstate(all="ignore")
def _unusable(samples: np.ndarray, is_real: bool) -> str | None:
    return (_HALF if _is_half_of_a_pair(samples) else None) if is_real else _FLAT if _is_flat(samples) else None


@np.errstate(all="ignore")
def check_found(samples: np.ndarray, recording: Recording) -> None:
    """Catch the mistakes that give an answer all the same, but a wrong one."""
    if cause := _unusable(samples, recording.is_real):
        raise InputError(f"{recording.name}: {cause}")
    if recording.raw_format in ("cs8", "cu8") and np.median(np.abs(samples.view(np.float32))) > 0.6:
        other = "cu8" if recording.raw_format == "cs8" else "cs8"
        log.warning("most values in %s lie near full scale: it is clipped, or needs --format %s", recording.name, other)


def _true_format(samples: np.ndarray, raw_format: str) -> str | None:
    data = from_complex(loudest(samples, _LOOKED_AT), np.dtype(RAW[raw_format]))[0].tobytes()
    for name in sorted(RAW.keys() - {raw_format}, key=lambda each: (np.dtype(RAW[each]).itemsize, each)):
        reading = to_complex(np.frombuffer(data[: len(data) // 16 * 16], RAW[name]))
        if len(reading) and _looks_right(reading, name):
            survey = Survey(reading, None)
            band = occupancy.joined(survey.groups[0]) if survey.groups else occupancy.WHOLE
            return name if survey.numerology(band) else None
    return None


@np.errstate(all="ignore")
def misreading(samples: np.ndarray, raw_format: str | None = None, is_real: bool = False) -> str | None:
    """Return what is wrong with the samples themselves, if that shows."""
    if np.all(samples == samples[0]):
        return "all samples are the same: check that the radio was running"
    if raw_format and not _looks_right(samples, raw_format) and (cause := other_format(samples, raw_format)):
        return cause
    if np.mean(np.isfinite(samples)) < 0.9:
        return "many samples are NaN or infinite: check --format"
    return _unusable(samples, is_real)


@np.errstate(all="ignore")
def other_format(samples: np.ndarray, raw_format: str | None) -> str | None:
    name = _true_format(samples, raw_format) if raw_format else None
    return name and f"the samples are {name}, not {raw_format}: give --format {name}"


def advice(find: FrameFind, asked: Sequence[Settings]) -> str:
    """Say what to type, so that these frames are read."""
    name, rate = find.settings.waveform.name, find.settings.waveform_rate
    parts = [f"the frames are {name}: give --waveform {name}"] * (find.given not in asked)
    for option, (text, typed) in find.changes().items():
        if option == "waveform_rate" and rate and not find.is_rate_known:
            typed = (
                f"--waveform-rate, the transmitter's exact rate, which is about {hertz_option(float(f'{rate:.4g}'))}"
            )
        otherwise = "leave out --swap-iq" if option == "swap_iq" else "give --rate and --waveform-rate"
        parts.append(f"{text}: {f'give {typed}' if typed else otherwise}")
    return "; and ".join(parts)


def durations_option(numerology: Numerology, rate: float) -> str:
    """Whole numbers of samples are taken to be exact. Other durations hold the SFO itself, so they are only rough."""
    useful, prefix = whole_shape(numerology, 1.0) or (numerology.useful, numerology.prefix)
    digits = 9 if isinstance(useful, int) else 3
    return f"--durations {useful / rate * 1e6:.{digits}g}us,{prefix / rate * 1e6:.{digits}g}us"


def describe(signal: Signal, rate: float | None) -> str:
    """Say what a signal is, in the words that follow "it holds"."""
    where = f" at {signal.band.centre * rate / 1e3:+.4g} kHz" if rate and abs(signal.band.centre) > 0.02 else ""
    if signal.frames or signal.station:
        return f"{signal.kind} frames{where}" if signal.frames else f"a station ({signal.kind.upper()}){where}"
    if not signal.numerology:
        return f"a tone{where}" if signal.band.is_line else f"a signal{where} that is not OFDM, or is too weak to tell"
    useful, prefix = signal.numerology.useful, signal.numerology.prefix
    spacing = f" ({rate / useful:.5g} Hz between subcarriers)" if rate else ""
    return f"OFDM{where} with symbols of {useful:.1f} + {prefix:.1f} samples{spacing}"
