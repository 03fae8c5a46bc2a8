import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from oocimpute._solution import STORED, LazyRows, SparseRows
from oocimpute._solution.rows import _SPAN

LINES = _SPAN + 50


@given(st.lists(st.integers(_SPAN - 50, LINES - 1), min_size=1, max_size=8))
def test_taking_rows_reads_none_beyond_the_first_and_the_last(numbers):
    rng, read = np.random.default_rng(0), []
    lengths = rng.choice(np.array([0, 1, 2, STORED], np.uint8), LINES)
    is_stored = lengths == STORED
    owners = np.repeat(np.arange(LINES), np.where(is_stored, 0, lengths))
    indices, coefficients = rng.integers(5, size=len(owners)), rng.normal(size=len(owners))
    short, mix, whole = (rng.normal(size=(rows, 3)) for rows in (5, 3, LINES))
    whole[~is_stored] = 0
    np.add.at(whole, owners, coefficients[:, None] * short[indices] @ mix)

    def watched(array, lines):
        def between(start, stop):
            read.extend(lines[start:stop])
            return array[start:stop]

        return LazyRows(array.shape, array.dtype, between)

    stored = watched(whole[is_stored], np.flatnonzero(is_stored))
    rows = SparseRows(lengths, indices, watched(coefficients, owners), stored, short, mix)
    np.testing.assert_allclose(rows.take(np.array(numbers)), whole[numbers], atol=1e-12)
    assert all(min(numbers) <= line <= max(numbers) for line in read)
