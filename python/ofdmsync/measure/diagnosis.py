"""Find out what is wrong with samples, by trying the likely mistakes on them."""

from collections.abc import Iterator

import numpy as np

from ..dsp.channel.corrector import Corrector
from ..dsp.detection.synchroniser import Synchroniser
from ..dsp.names import PRESETS
from ..dsp.signals.waveform import Waveform
from ..io.errors import InputError
from ..io.recordings.formats import RAW
from ..io.recordings.recording import Recording, from_complex, log, to_complex

_OVERSAMPLING = (1.25, 1.5, 2.0, 2.5, 4.0)
_REAL = "the samples are real-valued (Q is constant, or equals I): record complex samples"


def _is_real(samples: np.ndarray) -> bool:
    return bool(np.ptp(samples.real) and (np.ptp(samples.imag) == 0 or np.all(samples.real == samples.imag)))


def _has_wrong_sign_bit(samples: np.ndarray, raw_format: str | None) -> bool:
    """Signed bytes read as unsigned, or the reverse, crowd at full scale. Enough is left of a frame to find it."""
    return raw_format in ("cs8", "cu8") and np.median(np.abs(samples.view(np.float32))) > 0.6


@np.errstate(all="ignore")
def check_found(recording: Recording) -> None:
    """Catch the mistakes that give frames all the same, but with wrong estimates."""
    samples = np.concatenate(recording.head)
    if _is_real(samples):
        raise InputError(f"{recording.name}: {_REAL}")
    if _has_wrong_sign_bit(samples, recording.raw_format):
        other = "cu8" if recording.raw_format == "cs8" else "cs8"
        log.warning("most values in %s lie near full scale: it is clipped, or needs --format %s", recording.name, other)


def _offsets(samples: np.ndarray, waveform: Waveform, max_cfo: float) -> list[float]:
    synchroniser = Synchroniser(waveform, max_cfo=max_cfo)
    return [frame.cfo for frame in synchroniser.process(samples) + synchroniser.flush()]


def _readings(samples: np.ndarray, raw_format: str | None) -> Iterator[tuple[np.ndarray, str]]:
    """Yield the samples as they are, then as each other raw format would read the same bytes."""
    yield samples, ""
    if raw_format:
        data = from_complex(samples, np.dtype(RAW[raw_format]))[0].tobytes()
        for name, dtype in RAW.items():
            reading = to_complex(np.frombuffer(data[: len(data) // 16 * 16], dtype))
            if name != raw_format and not _has_wrong_sign_bit(reading, name):
                yield reading, f"the samples are {name}, not {raw_format}: give --format {name}"


@np.errstate(all="ignore")
def likely_cause(samples: np.ndarray, waveform: Waveform, max_cfo: float, raw_format: str | None = None) -> str | None:
    """Return a mistake whose mending makes frames appear, with the mend, or None if none does."""
    if len(samples) < waveform.preamble_len:
        return f"there are only {len(samples)} samples, and a preamble has {waveform.preamble_len}"
    if np.all(samples == samples[0]):
        return "all samples are the same: check that the radio was running"
    if _is_real(samples):
        return _REAL
    others = [
        preset for preset in map(Waveform.preset, PRESETS) if not np.array_equal(preset.training, waveform.training)
    ]
    for reading, misread in _readings(samples, raw_format):
        for swapped in ("", "I and Q are swapped: give --swap-iq, or drop it"):
            for each in [waveform, *others]:
                wrong = "" if each is waveform else f"the frames are {each.name}: give --waveform {each.name}"
                causes = [cause for cause in (misread, swapped, wrong) if cause]
                if causes and _offsets(reading.conj() if swapped else reading, each, max_cfo):
                    return "; and ".join(causes)
    far = _offsets(samples, waveform, waveform.fft_len / 2)
    if far and abs(np.median(far)) > max_cfo:
        cfo = np.median(far)
        enough = min(np.ceil(abs(cfo)) + 1, waveform.fft_len // 2)
        return f"the CFO is about {cfo:+.1f} subcarriers: give --max-cfo {enough:g}, or --offset"
    for ratio in _OVERSAMPLING:
        slower = Corrector(0.0, ratio).process(samples)
        if _offsets(slower, waveform, waveform.fft_len / 4):
            return f"the sample rate is {ratio:g} times the waveform's: give --rate and --waveform-rate"
    if np.mean(np.isfinite(samples)) < 0.9:
        return "many samples are NaN or infinite: check --format"
    return None
