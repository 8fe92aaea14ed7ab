"""NumPy's .npy and MATLAB's .mat: a complex vector, or I and Q as two columns or two rows."""

import math
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from ..errors import InputError, require
from .recording import PIECE, Recording, read_interleaved, to_complex

MAX_MAT_SAMPLES = 1 << 23  # SciPy loads a variable whole; version 7.3 files are streamed
_RATE_NAMES = ("fs", "samp_rate", "sample_rate", "samplerate")


def _length(name: str, shape: tuple[int, ...], is_complex: bool) -> int:
    """Return how many samples an array holds, or say why it is no recording."""
    sides = [side for side in shape if side != 1]
    if 0 in sides:
        raise InputError(f"{name} holds no samples")
    if is_complex and len(sides) <= 1:
        return math.prod(shape)
    if not is_complex and len(sides) == 2 and 2 in sides:
        return math.prod(shape) // 2
    if not is_complex and len(sides) <= 1:
        raise InputError(f"{name} is real-valued: save complex samples, or I and Q as two columns")
    raise InputError(f"{name} holds an array of shape {shape}: save one complex vector, or I and Q as two columns")


def _sliced(length: int, take: Callable[[slice], np.ndarray]) -> Iterator[np.ndarray]:
    for first in range(0, length, PIECE):
        yield to_complex(take(slice(first, min(first + PIECE, length))).ravel())


def open_npy(stream: IO[bytes], name: str, seekable: Callable[[], IO[bytes]]) -> Recording:
    try:
        version = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
    except Exception as error:  # the header is parsed as Python, which can fail in many ways
        raise InputError(f"{name} is not a .npy file, or is damaged ({str(error).splitlines()[0][:80]})") from None
    if dtype.kind not in "cfiu":
        raise InputError(f"{name} holds {dtype} values: save complex samples, or I and Q as two columns")
    length = _length(name, shape, dtype.kind == "c")
    part = np.zeros(0, dtype).real.dtype
    if dtype.kind == "c" or [side for side in shape if side != 1][0 if fortran else -1] == 2:
        return Recording(name, lambda: read_interleaved(stream, name, part, 2 * length * part.itemsize), length)
    planes = seekable()  # all of I, then all of Q
    origin = planes.tell()

    def take(span: slice) -> np.ndarray:
        halves = []
        for plane in (0, length):
            planes.seek(origin + (plane + span.start) * part.itemsize)
            data = planes.read((span.stop - span.start) * part.itemsize)
            if len(data) < (span.stop - span.start) * part.itemsize:
                raise InputError(f"{name} is damaged: it ends before its header says")
            halves.append(np.frombuffer(data, part))
        return np.column_stack(halves)

    return Recording(name, lambda: _sliced(length, take), length)


def _choose(name: str, shapes: dict[str, tuple[int, ...]], variable: str | None) -> list[str]:
    """Return the variable with the samples, or the two with I and Q."""
    arrays = [key for key, shape in shapes.items() if math.prod(shape) > 16]
    if variable is not None:
        if variable not in shapes:
            raise InputError(f"{name} has no variable {variable!r}, only {', '.join(shapes)}")
        return [variable]
    if sorted(key.lower() for key in arrays) == ["i", "q"] and shapes[arrays[0]] == shapes[arrays[1]]:
        return sorted(arrays, key=str.lower)
    if len(arrays) > 1:
        raise InputError(f"{name} has several arrays ({', '.join(arrays)}): choose one with --variable")
    if not arrays:
        raise InputError(f"{name} holds no array of samples")
    return arrays


def _from_variables(name: str, arrays: list[Any], rates: list[Any]) -> Recording:
    """`arrays` are NumPy's or HDF5's; those of HDF5 keep complex numbers as pairs of fields."""
    first = arrays[0]
    length = _length(name, first.shape, len(arrays) == 2 or first.dtype.kind in "cV")
    axis = int(np.argmax(first.shape))

    def take(span: slice) -> np.ndarray:
        parts = [np.moveaxis(array[(slice(None),) * axis + (span,)], axis, 0) for array in arrays]
        if first.dtype.kind in "cV":
            whole = parts[0]
            parts = [whole["real"], whole["imag"]] if first.dtype.kind == "V" else [whole.real, whole.imag]
        return np.column_stack([part.reshape(len(part), -1) for part in parts])

    rate = float(np.ravel(rates[0])[0].real) if rates else 0.0
    return Recording(name, lambda: _sliced(length, take), length, rate if 0 < rate < math.inf else None)


def open_mat(stream: IO[bytes], name: str, variable: str | None) -> Recording:
    import scipy.io

    try:
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            file = require("h5py", "a MATLAB 7.3 file", "install python3-h5py").File(stream, "r")
            found = {key: item for key, item in file.items() if hasattr(item, "shape") and item.dtype.kind in "cfiuV"}
            shapes = {key: item.shape for key, item in found.items()}
        else:
            stream.seek(0)
            others = ("char", "cell", "struct", "object", "sparse", "function", "opaque", "unknown")
            found, shapes = {}, {key: shape for key, shape, kind in scipy.io.whosmat(stream) if kind not in others}
        chosen = _choose(name, shapes, variable)
        rates = [key for key, shape in shapes.items() if key.lower() in _RATE_NAMES and math.prod(shape) == 1]
        if not found:
            if max(shapes[chosen[0]]) > MAX_MAT_SAMPLES or math.prod(shapes[chosen[0]]) > 2 * MAX_MAT_SAMPLES:
                raise InputError(
                    f"{name} holds more than {MAX_MAT_SAMPLES} samples: save it with -v7.3, or as raw cf32"
                )
            stream.seek(0)
            found = scipy.io.loadmat(stream, variable_names=chosen + rates)
        return _from_variables(name, [found[key] for key in chosen], [found[key] for key in rates])
    except InputError:
        raise
    except Exception as error:  # SciPy and h5py raise many kinds on a damaged file
        raise InputError(f"{name} is not a MATLAB file, or is damaged ({str(error)[:80]}): save it with -v7") from None
