# SPDX-License-Identifier: GPL-3.0-or-later
"""A study's table, after a spreadsheet has saved it again."""

import pytest
from gnuradio.ofdmsync.io.mse_table import read_rows


@pytest.mark.parametrize(
    "text",
    [
        "snr_db,method,cfo_mse,trials\n2.5,kim,1.25e-3,20000\n",
        'SNR dB, Method, CFO MSE, Trials,\n2.5, kim, 0.00125,"20,000",\n,,,,\n  \n',
        "snr_db;method;cfo_mse;trials\r\n2,500;kim;1,25E-03;20.000\r\n",
    ],
)
def test_it_reads_the_same(tmp_path, text):
    (tmp_path / "mse.csv").write_text(text)
    assert read_rows(tmp_path / "mse.csv") == [{"snr_db": 2.5, "method": "kim", "cfo_mse": 1.25e-3, "trials": 20_000}]


@pytest.mark.parametrize(
    ("row", "words"), [("5,kim,#DIV/0!", "line 3: '#DIV/0!' under 'cfo_mse'"), ("5,kim", "line 3 has 2 cells")]
)
def test_a_spoilt_row_is_named(tmp_path, row, words):
    (tmp_path / "mse.csv").write_text(f"snr_db,method,cfo_mse\n0,kim,1\n{row}\n")
    with pytest.raises(ValueError, match=words):
        read_rows(tmp_path / "mse.csv")
