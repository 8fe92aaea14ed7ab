# SPDX-License-Identifier: GPL-3.0-or-later
"""Save samples as other programs do, with none of the module's code. Each function returns the path to open."""

import json
import struct
import tarfile
import zipfile
import zlib

import h5py
import numpy as np
import pmt
import scipy.io
from gnuradio import blocks, gr
from harness import run, source, tag

RATE = 20e6


def interleave(samples, dtype):
    """Return I and Q in turn, with ±1 as an integer type's full scale."""
    values, dtype = np.asarray(samples, complex).view(float), np.dtype(dtype)
    if dtype.kind != "f":
        half = 2.0 ** (8 * dtype.itemsize - 1)
        values = np.rint(values * (half - 1) + (half - 0.5 if dtype.kind == "u" else 0))
    return values.astype(dtype)


def raw(path, samples, dtype):
    interleave(samples, dtype).tofile(path)
    return path


def sigmf_pair(path, samples, datatype="cf32_le", cuts=(0,), header=b"", **info):
    """Each capture begins at one of `cuts`, behind a copy of `header`."""
    bits = int(datatype[2:].split("_")[0])
    values = interleave(samples, f"{'>' if datatype.endswith('be') else '<'}{datatype[1]}{bits // 8}")
    parts = np.split(values, [2 * cut for cut in cuts[1:]])
    path.with_suffix(".sigmf-data").write_bytes(b"".join(header + part.tobytes() for part in parts))
    info = {"datatype": datatype, "sample_rate": RATE, "version": "1.0.0", **info}
    captures = [{"core:sample_start": cut, "core:frequency": 5.19e9, "core:header_bytes": len(header)} for cut in cuts]
    metadata = {
        "global": {f"core:{key}": value for key, value in info.items()},
        "captures": captures,
        "annotations": [],
    }
    path.with_suffix(".sigmf-meta").write_text(json.dumps(metadata, indent=1))
    return path


def sigmf_archive(path, samples):
    pair = sigmf_pair(path.with_name("inner.sigmf-meta"), samples, "ci16_le")
    zipped, compression = path.suffix == ".zip", "" if path.suffix == ".sigmf" else path.suffix[1:]
    with zipfile.ZipFile(path, "w") if zipped else tarfile.open(path, f"w:{compression}") as archive:
        for file in (pair.with_suffix(".sigmf-data"), pair):
            (archive.write if zipped else archive.add)(file, f"inner/{file.name}")
            file.unlink()
    return path


def wav(path, samples, kind="<i2", before=b"", after=b"", stated=None, channels=2):
    """`before` and `after` are further chunks, and `stated` is the size that an unfinished header claims."""
    if kind == "24":
        data, bits = interleave(samples, "<i4").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes(), 24
    else:
        data, bits = interleave(samples, kind).tobytes(), 8 * np.dtype(kind).itemsize
    width = channels * bits // 8
    form = struct.pack("<IHHIIHH", 16, 3 if "f" in kind else 1, channels, int(RATE), int(RATE) * width, width, bits)
    size = struct.pack("<I", len(data) if stated is None else stated)
    body = b"WAVEfmt " + form + before + b"data" + size + data + after
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body) if stated is None else stated) + body)
    return path


def auxi(frequency):
    """SpectraVue's chunk: start and stop time, then the centre frequency and more."""
    body = struct.pack("<16H9I", *[2024, 1, 3, 31, 12, 0, 0, 0] * 2, frequency, *[0] * 8) + bytes(96)
    return b"auxi" + struct.pack("<I", len(body)) + body


def sdriq(path, samples, bits):
    head = struct.pack("<IQQII", int(RATE), 5_190_000_000, 1_706_702_400_000, bits, 0)
    data = interleave(samples, "<i2") if bits == 16 else interleave(samples / 256, "<i4")
    path.write_bytes(head + struct.pack("<I", zlib.crc32(head)) + data.tobytes())
    return path


def file_meta(path, samples):
    """The stock block writes it, with a header before every 1,000 samples."""
    top = gr.top_block()
    sink = blocks.file_meta_sink(8, str(path), RATE, 1, blocks.GR_FILE_FLOAT, True, 1000, pmt.make_dict(), False)
    top.connect(source(samples, [tag(0, "rx_freq", 5.19e9)]), sink)
    run(top)
    sink.close()
    return path


def npy(path, array):
    np.save(path, array)
    return path


def mat(path, compress=False, **variables):
    scipy.io.savemat(path, variables, do_compression=compress)
    return path


def mat_73(path, samples):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = np.asarray(samples, complex).view([("real", float), ("imag", float)])[None]
        file["fs"] = [[RATE]]
        file["note"] = np.full((200, 1), ord("a"), np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def text(path, samples, row="{i:.5f},{q:.5f}", title="", newline="\n", encoding="utf-8", point="."):
    rows = [row.format(n=n, i=x.real, q=x.imag).replace(".", point) for n, x in enumerate(samples)]
    path.write_bytes(newline.join([*title.splitlines(), *rows, ""]).encode(encoding))
    return path
