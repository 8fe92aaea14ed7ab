# SPDX-License-Identifier: GPL-3.0-or-later
"""Records to PMT dicts and back, against PMT's own converters."""

import numpy as np
import pmt
import pytest
from gnuradio.ofdmsync.blocks.support.pmt_codec import from_message, to_messages
from hypothesis import example, given
from hypothesis import strategies as st

VECTORS = st.lists(st.complex_numbers(max_magnitude=1e6, width=64), min_size=1, max_size=3).map(np.complex64)
VALUES = st.floats() | st.integers(-(2**63), 2**63 - 1) | st.booleans() | st.text("aé \x06\x09", max_size=3) | VECTORS
# Few keys and short values, so that messages of one length and different shapes follow each other.
RECORDS = st.lists(st.dictionaries(st.sampled_from(["cfo", "sfo", "kind"]), VALUES, min_size=1), max_size=8)


def assert_same(found, record):
    np.testing.assert_equal(found, record)
    assert {key: type(value) for key, value in found.items()} == {key: type(value) for key, value in record.items()}


@given(RECORDS)
@example([{"a": value} for value in (1, 1.0, True, "1")])
@example([{"a": np.complex64(values)} for values in ([1, 2j], [3j, 4])])
@example([{"a": np.complex64(values)} for values in ([1, 2j], [3j])])
def test_pmt_reads_what_we_write(records):
    records = [record for record in records for _ in range(2)]
    for record, message in zip(records, to_messages(records), strict=True):
        assert pmt.is_dict(message)
        assert_same({key: pmt.to_python(pmt.dict_ref(message, pmt.intern(key), pmt.PMT_NIL)) for key in record}, record)


@given(RECORDS)
def test_we_read_what_pmt_writes(records):
    for record in records:
        assert_same(from_message(pmt.to_pmt(record)), record)


def test_messages_of_one_length_are_told_apart():
    for record in [{"cfo": 1.0, "kind": "a"}, {"sfo": 1.0, "kind": "a"}, {"sfo": 2.0, "kind": "b"}, {"sfo": 1 << 40}]:
        assert_same(from_message(pmt.to_pmt(record)), record)


def test_a_dict_with_other_types_is_read_too():
    message = pmt.dict_add(pmt.to_pmt({"cfo": 0.5, "place": (1, 2.0)}), pmt.intern("start"), pmt.from_uint64(7))
    assert_same(from_message(message), {"cfo": 0.5, "place": (1, 2.0), "start": 7})


@pytest.mark.parametrize(
    "message", [pmt.from_double(1), pmt.intern("cfo"), pmt.to_pmt({1: 2}), pmt.make_u8vector(3, 0)]
)
def test_what_is_no_dict_is_refused(message):
    with pytest.raises(ValueError, match="not a dict"):
        from_message(message)
