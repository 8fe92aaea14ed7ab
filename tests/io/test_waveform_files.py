# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio.ofdmsync import Waveform, load_waveform
from harness import ROOT, SDR, column

TEXT = """\
# Größe 16
version: 1
fft_len: 16
cp_len: 4
carriers: [-4..-1, 1, 2, 3, 4]
training: [1, -1, 1j, 1, "1-1i", [0, -1], 1, 1]
"""


@pytest.fixture
def load(tmp_path):
    def call(text, encoding="utf-8"):
        (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
        return load_waveform(tmp_path / "mine.yaml")

    return call


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_reads_the_same_from_any_editor(load, encoding, newline):
    waveform = load(TEXT.replace("\n", newline), encoding)
    assert (waveform.fft_len, waveform.cp_len, waveform.carriers.tolist()) == (16, 4, [-4, -3, -2, -1, 1, 2, 3, 4])
    np.testing.assert_allclose(waveform.training / waveform.training[0], [1, -1, 1j, 1, 1 - 1j, -1j, 1, 1])


def test_a_file_may_start_from_a_preset(load):
    waveform = load("preset: qpsk64-sdr\nmodulation: 64-QAM\n")
    assert waveform.modulation == "64qam" and np.array_equal(waveform.training, SDR.training)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT.replace("cp_len", "cp_length"), "line 4.*did you mean 'cp_len'"),
        ("My waveform\n" + TEXT, "put # before a title"),
        (TEXT + "cp_len: 8\n", "given twice"),
        (TEXT.replace("version: 1", "version: 2"), "upgrade"),
        (TEXT.replace("1j", "one"), "training holds 'one'"),
        (TEXT.replace("fft_len: 16", "fft_len: 16.5"), "fft_len"),
        ("fft_len: 64\n", "add cp_len and carriers"),
        ("carriers: " + "[" * 50_000, "3 levels"),
        ("carriers: &a [1]\ntraining: *a\n", "aliases"),
        ("carriers: [-99999..99999]\n", "8192"),
        ("#" * (2 << 20), "1 MiB"),
        ("", "empty"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_says_what_is_wrong(load, text, words):
    with pytest.raises(ValueError, match=words):
        load(text)


def test_the_example_file_works_in_the_commands(cli):
    path = ROOT / "examples" / "waveform.yaml"
    assert isinstance(load_waveform(path), Waveform)
    assert cli("generate", "a.cs16", "--waveform", path, "--frames", 5, "--cfo", -2.2).status == 0
    records = cli("analyze", "a.cs16", "--waveform", path, "--track", "--json").records
    assert column(records, "tracked_cfo") == pytest.approx([-2.2] * 5, abs=0.001)
