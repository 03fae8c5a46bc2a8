import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oocimpute._base.errors import DataError
from oocimpute._ids import Ids, as_id_array, vocabulary
from oocimpute._ids.numbering import Numbering

INT64 = st.integers(-(2**63), 2**63 - 1)
TRICKY = ["007", "-0", "+7", " 7", "7.0", "7\n", "", str(2**63), str(-(2**63) - 1), "٣"]
SPELLINGS = st.one_of(
    st.integers(-9, 9).map(str), INT64.map(str), st.sampled_from(TRICKY), st.text(max_size=3)
)


def ids_of(values):
    return Ids.sort(as_id_array(values))[0]


def is_int64(text):
    try:
        return str(int(text)) == text and -(2**63) <= int(text) < 2**63
    except ValueError:
        return False


@pytest.mark.parametrize("rehashed", [0, 1000])
@given(known=st.sets(SPELLINGS, min_size=1, max_size=8), asked=st.lists(SPELLINGS, max_size=8))
def test_order_and_lookup_agree_with_a_dictionary(rehashed, known, asked):
    integers = all(map(is_int64, known))
    expected = sorted(known, key=int if integers else str.encode)
    ids = ids_of(sorted(known))
    assert ids.values.dtype == (np.int64 if integers else object)
    assert [str(one) for one in ids.values] == expected
    assert ids.text(np.arange(len(ids))).to_pylist() == expected
    numbers = {one: number for number, one in enumerate(expected)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vocabulary, "_REHASHED_IDS", rehashed)
        found = ids.lookup_exactly(as_id_array(asked + expected))
        assert ids.lookup(expected).tolist() == list(range(len(expected)))
    assert found.tolist() == [numbers.get(one, -1) for one in asked + expected]


@pytest.mark.parametrize("known", [[6, 7, 8], [3, 7, 8], [-(2**63), 7, 8], ["007", "7", "8"]])
@pytest.mark.parametrize(
    "asked",
    [
        [8, 7, 99],
        ["8", 7, None],
        [8.0, 7.0, 7.5],
        np.array([8, 7, np.nan], np.float32),
        np.array([8, 7, 2**64 - 1], np.uint64),
        np.array([8, 7, 2**63 - 1]),
        np.array(["8", "7", "07"]),
        np.array([b"8", b"7", b"x"]),
        pd.Series([8, 7, None], dtype="Int64"),
        pd.Series(["8", "7", None], dtype="category"),
        pd.Index(["8", "7", "x"]),
        pl.Series(["8", "7", None]),
        pa.chunked_array([[8], [7, None]]),
        pa.array(["0", "8", "7", "x"])[1:],
    ],
)
def test_an_id_is_the_same_however_it_is_held(known, asked):
    assert ids_of(known).lookup(asked).tolist() == [2, 1, -1]


def test_large_integers_of_a_nullable_column_stay_exact():
    asked = pd.Series([2**60 + 1, None], dtype="Int64")
    assert ids_of([2**60, 2**60 + 1]).lookup(asked).tolist() == [1, -1]


def test_a_huge_range_is_never_materialised():
    ids = pickle.loads(pickle.dumps(Ids(range(1, 10**15))))
    assert ids.lookup([0, 1, 10**14]).tolist() == [-1, 0, 10**14 - 1]
    assert ids.take([10**14]).tolist() == [10**14 + 1]
    assert ids.lookup(ids_of(["5", "x"])).tolist() == [4, -1]


@pytest.mark.parametrize("asked", [7, "7", [[1, 2], [3, 4]], [[1], [2, 3]]])
def test_ids_must_be_one_dimensional(asked):
    with pytest.raises(DataError, match="one-dimensional"):
        ids_of([7]).lookup(asked)


@given(st.lists(st.lists(INT64 | st.integers(0, 20)) | st.lists(SPELLINGS), max_size=5))
def test_numbering_follows_first_appearance_across_kinds(batches):
    numbering, expected = Numbering(), {}
    for batch in batches:
        numbers = [expected.setdefault(str(one), len(expected)) for one in batch]
        assert numbering.add(as_id_array(batch)).tolist() == numbers
    assert [str(one) for one in numbering.ids().tolist()] == list(expected)


@given(st.lists(INT64 | st.integers(0, 9), min_size=1), st.integers(0, 9), st.integers(0, 9))
def test_ascending_ids_need_no_table_until_one_goes_back(ids, cut, extra):
    numbering, ids = Numbering(), np.sort(ids)
    distinct, expected = np.unique(ids, return_inverse=True)
    assert [*numbering.add(ids[:cut]), *numbering.add(ids[cut:])] == expected.tolist()
    assert numbering.nbytes == Numbering().nbytes + 8 * len(distinct)
    known = {one: number for number, one in enumerate(distinct.tolist())}
    later = [extra, *ids.tolist()]
    assert numbering.add(np.array(later)).tolist() == [
        known.setdefault(x, len(known)) for x in later
    ]


@pytest.mark.parametrize("as_text", [False, True])
def test_numbering_tells_apart_ids_whose_hashes_collide(as_text):
    # Among this many, some pairs share all 32 bits that a slot keeps.
    ids = np.random.default_rng(0).permutation(10**6)[:300_000] * 1_000_003
    ids = as_id_array(pa.array(ids).cast(pa.string()) if as_text else ids)
    numbering = Numbering()
    for _ in range(2):
        np.testing.assert_array_equal(numbering.add(ids), np.arange(len(ids)))


def test_text_is_an_integer_id_up_to_both_ends_of_int64():
    ends = [-(2**63), 2**63 - 1]
    ids = Ids.sort(np.array(ends))[0]
    assert ids.lookup([str(one) for one in (*ends, ends[0] - 1, 2**63)]).tolist() == [0, 1, -1, -1]
