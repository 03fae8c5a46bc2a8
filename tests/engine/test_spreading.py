from concurrent.futures import ThreadPoolExecutor

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from oocimpute._engine import spreading


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 9), min_size=3, max_size=3), st.integers(1, 4))
def test_algebra_in_parts_is_the_algebra_of_the_whole(sides, threads):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=sides[:2]), rng.normal(size=sides[1:])
    least, spreading._LEAST_WORK = spreading._LEAST_WORK, 1
    try:
        with ThreadPoolExecutor(threads) as pool, spreading.spreading_over(pool, threads):
            np.testing.assert_allclose(spreading.matmul(left, right), left @ right, atol=1e-12)
            row = rng.normal(size=sides[1])
            np.testing.assert_array_equal(spreading.by_rows(np.add, left, row), left + row)
            np.testing.assert_array_equal(spreading.by_rows(np.add, left, left), 2 * left)
    finally:
        spreading._LEAST_WORK = least
