from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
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
            assert spreading.sum_of_squares(left) == pytest.approx(np.sum(left**2))
    finally:
        spreading._LEAST_WORK = least


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 70), st.sampled_from([16, 32]), st.integers(1, 3))
def test_a_factor_is_rotated_and_measured_in_tiles(lines, new_width, threads):
    rng = np.random.default_rng(0)
    factor, small = rng.normal(size=(lines, 16)), rng.normal(size=(16, new_width))
    roots, expected = rng.random((lines, 1)), factor @ small
    with (
        mock.patch.multiple(spreading, _LEAST_WORK=1, _TILE_VALUES=1),
        ThreadPoolExecutor(threads) as pool,
        spreading.spreading_over(pool, threads),
    ):
        gram = spreading.weighted_gram(factor, roots)
        np.testing.assert_allclose(gram, factor.T @ (roots**2 * factor), atol=1e-12)
        found = spreading.rotated(factor, small)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert (found is factor) == (new_width == 16)
