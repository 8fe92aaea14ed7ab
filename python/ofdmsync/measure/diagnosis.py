"""Find out what is wrong with samples, by trying the likely mistakes on them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..dsp.choices import PRESETS
from ..dsp.receiver.settings import Settings, step_between
from ..dsp.signals.waveform import Waveform
from ..io.errors import InputError
from ..io.recordings.formats import RAW
from ..io.recordings.recording import Recording, counts_up, from_complex, log, to_complex
from .mends import changes, find_mend, frames_in, worth_trying

_REAL = "the samples are real-valued (I or Q is constant or counts up, or they are equal): record complex samples"


def _is_real(samples: np.ndarray) -> bool:
    parts = samples.real, samples.imag
    is_flat = [bool(np.all(part == part[0])) or counts_up(part[:4000]) for part in parts]
    return not all(is_flat) and (any(is_flat) or np.array_equal(*parts))


def _has_wrong_sign_bit(samples: np.ndarray, raw_format: str | None) -> bool:
    """Signed bytes read as unsigned, or the reverse, crowd at full scale. Enough is left of a frame to find it."""
    return raw_format in ("cs8", "cu8") and np.median(np.abs(samples.view(np.float32))) > 0.6


@np.errstate(all="ignore")
def check_found(samples: np.ndarray, recording: Recording) -> None:
    """Catch the mistakes that give frames all the same, but with wrong estimates."""
    if _is_real(samples):
        raise InputError(f"{recording.name}: {_REAL}")
    if _has_wrong_sign_bit(samples, recording.raw_format):
        other = "cu8" if recording.raw_format == "cs8" else "cs8"
        log.warning("most values in %s lie near full scale: it is clipped, or needs --format %s", recording.name, other)


def _readings(samples: np.ndarray, raw_format: str | None) -> Iterator[tuple[np.ndarray, str]]:
    """Yield the samples as they are, then as each other raw format would read the same bytes."""
    yield samples, ""
    if raw_format:
        data = from_complex(samples, np.dtype(RAW[raw_format]))[0].tobytes()
        for name, dtype in RAW.items():
            reading = to_complex(np.frombuffer(data[: len(data) // 16 * 16], dtype))
            if name != raw_format and not _has_wrong_sign_bit(reading, name):
                yield reading, f"the samples are {name}, not {raw_format}: give --format {name}"


def other_presets(candidates: list[Settings]) -> list[Settings]:
    """Return settings for the presets whose preambles are not among the candidates'."""
    given = candidates[0]
    tried = [each.waveform.known_symbols for each in candidates]
    others = [
        each for each in map(Waveform.preset, PRESETS) if not any(np.array_equal(each.known_symbols, t) for t in tried)
    ]
    return [
        replace(given, waveform=each, step=step_between(each, given.samp_rate, None), max_cfo=4.0) for each in others
    ]


def _wrong_waveform(settings: Settings, candidates: list[Settings]) -> str:
    name = settings.waveform.name
    is_given = any(settings.waveform is each.waveform for each in candidates)
    return "" if is_given else f"the frames are {name}: give --waveform {name}"


@np.errstate(all="ignore")
def misreading(samples: np.ndarray, candidates: list[Settings], raw_format: str | None = None) -> str | None:
    """Return a mistake about the samples or their waveform, with its mend, if that makes frames appear."""
    shortest = min(each.waveform.preamble_len for each in candidates)
    if len(samples) < shortest:
        return f"there are only {len(samples)} samples, and a preamble has {shortest}"
    if np.all(samples == samples[0]):
        return "all samples are the same: check that the radio was running"
    if _is_real(samples):
        return _REAL
    for reading, misread in _readings(
        worth_trying(samples, candidates[0].waveform, 2 * candidates[0].step), raw_format
    ):
        for swapped in ("", "I and Q are swapped: give --swap-iq, or drop it"):
            for each in [*candidates, *other_presets(candidates)]:
                causes = [cause for cause in (misread, swapped, _wrong_waveform(each, candidates)) if cause]
                if causes and frames_in(reading.conj() if swapped else reading, each):
                    return "; and ".join(causes)
    return "many samples are NaN or infinite: check --format" if np.mean(np.isfinite(samples)) < 0.9 else None


def advice(candidates: list[Settings], given: Settings, mended: Settings, frames: list) -> str:
    """Say what to type for a mend."""
    found = [
        f"{text}: give {typed or '--rate and --waveform-rate'}"
        for text, typed in changes(given, mended, frames).values()
    ]
    return "; and ".join(filter(None, [_wrong_waveform(given, candidates), *found]))


@np.errstate(all="ignore")
def likely_cause(samples: np.ndarray, settings: Settings) -> str | None:
    """Return any mistake whose mending makes frames appear, with the mend."""
    cause = misreading(samples, [settings])
    mend = None if cause else find_mend(samples, [settings])
    return advice([settings], *mend) if mend else cause
