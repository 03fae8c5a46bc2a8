"""Each kernel against its twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oocimpute._engine import columns, holding, products, rows
from oocimpute._engine.simd import LANES, aligned, aligned_zeros
from oocimpute._store import Sparse
from tests.engine import twins


class Case:
    """A matrix whose lines have from no entries to all, and random factors for it."""

    def __init__(self, lines, others, width, dtype, seed):
        self.rng, self.dtype, self.width = np.random.default_rng(seed), np.dtype(dtype), width
        self.x = self.rng.normal(size=(lines, others)).astype(dtype)
        self.x[self.rng.random(self.x.shape) > self.rng.random((lines, 1)) ** 2] = np.nan
        self.weights = self.rng.choice([0.5, 1, 3], lines).astype(dtype)
        self.long, self.short = self.factor(lines), self.factor(others)
        self.mean = self.dtype.type(0.5)

    def factor(self, lines):
        return aligned(self.rng.normal(size=(lines, self.width)) / 3, self.dtype)

    def zeros(self, lines):
        return aligned_zeros(lines, self.width, self.dtype)

    def ridges(self):
        moves = self.rng.random(self.width) < 0.8
        parts = [*(0.5 + self.rng.random((2, self.width))) * moves, moves, 0 * moves]
        return rows.Ridges(*aligned(np.array(parts), self.dtype))

    def near(self, expected):
        size = np.max(np.abs(expected), initial=1)
        return pytest.approx(expected, abs=1000 * float(np.finfo(self.dtype).eps * size))


def sparse(x):
    seen = ~np.isnan(x)
    parts = np.append(0, seen.sum(axis=1).cumsum()), seen.nonzero()[1].astype(np.uint16), x[seen]
    for part in parts:
        part.flags.writeable = False
    return parts


sizes, dtypes = st.integers(1, 40), st.sampled_from(["float32", "float64"])
cases = st.builds(Case, sizes, sizes, sizes, dtypes, st.integers(0, 99))


@settings(max_examples=40)
@given(case=cases, light=st.sampled_from([-1, 1, 4, 40]), own_priors=st.booleans())
def test_light_and_stored_lines_solve_their_ridge_regressions(case, light, own_priors):
    (lines, others), ridges = case.x.shape, case.ridges()
    priors = case.factor(lines if own_priors else 1)
    each_prior, counts = np.broadcast_to(priors, case.long.shape), np.isfinite(case.x).sum(axis=1)
    stored, solved = aligned(each_prior[counts > light], case.dtype), case.zeros(lines)
    residuals, product = np.empty(counts.sum() + LANES, case.dtype), case.zeros(others)
    rooms = case.zeros(rows.WORK_ROWS), np.empty(others + LANES, case.dtype), np.empty(41**2)
    for _ in range(5):
        product[:], by_column = 0, case.zeros(3)
        sums = rows.solve_rows(
            *(*sparse(case.x), case.mean, case.short, case.weights, priors, ridges.stacked()),
            *(light, 12, stored, solved, residuals, product, by_column, *rooms, None),
        )
    ridge = np.outer(case.weights, ridges.weighted) + ridges.flat
    a = twins.solve_rows(case.x, 0.5, case.short, 1.0 * each_prior, ridge, ridges.moves > 0)
    r = case.x - 0.5 - a @ case.short.T
    assert solved == case.near(a) and stored == case.near(a[counts > light])
    assert residuals[:-LANES] == case.near(r[np.isfinite(r)])
    assert product == case.near(twins.multiply_transposed(r, a))
    assert sums == case.near([np.nansum(r**2), np.sum(ridge * (a - priors) ** 2), np.nansum(r)])
    assert by_column[0] == case.near(counts @ a**2)
    assert by_column[1] == case.near(np.sum(a**2 * (np.isfinite(r) @ case.short**2), axis=0))


@settings(max_examples=25)
@given(case=cases, light=st.integers(-1, 4))
def test_products(case, light):
    x, (lines, others) = case.x, case.x.shape
    expected = twins.multiply(x, case.short, light)
    products.multiply(*sparse(x), case.short, light, found := case.zeros(len(expected)))
    assert found == case.near(expected)
    products.multiply_transposed(*sparse(x), case.long, found := case.zeros(others))
    assert found == case.near(twins.multiply_transposed(x, case.long))
    every, found = np.arange(lines, dtype=np.uint32), case.zeros(lines)
    products.multiply_residual(every, *sparse(x), case.mean, case.long, case.short, found, None)
    assert found == case.near(twins.multiply_residual(x, 0.5, case.long, case.short))
    found = case.zeros(others)
    products.multiply_gram(*sparse(x), case.mean, case.weights, case.short, found)
    assert found == case.near(twins.multiply_gram(x, 0.5, case.weights, case.short))
    indptr, _, values = sparse(x)
    sums = products.dual_sums(
        indptr, values, 0.25, values**2, case.mean, found := np.empty(lines), None
    )
    assert np.hstack([*sums, found]) == case.near(np.hstack(twins.dual_sums(x, 0.25, x**2, 0.5)))


@settings(max_examples=25)
@given(case=cases)
def test_the_quasi_newton_step(case):
    own, product, step, last = (case.factor(len(case.x)) for _ in range(4))
    energies, scales = abs(case.factor(2)) + case.dtype.type(0.1)
    seen, ridges = (own, product, case.weights, 2 * case.weights, energies), case.ridges()
    expected = twins.inner_products(*seen, ridges, step, last, scales)
    found = columns.inner_products(*seen, ridges.stacked(), step, last, scales)
    assert found == case.near(expected)
    expected = twins.move(*seen, ridges, step, last, -0.7, 0.2, 0.4)
    columns.move(*seen, ridges.stacked(), step, last, -0.7, 0.2, 0.4)
    assert np.array([own, step, last]) == case.near(np.array(expected))


@pytest.mark.parametrize("width", [16, 64, 80, 176])
def test_the_gram_product_takes_any_number_of_panels(width):
    case = Case(30, 20, width, "float32", 0)
    found = case.zeros(20)
    products.multiply_gram(*sparse(case.x), case.mean, case.weights, case.short, found)
    assert found == case.near(twins.multiply_gram(case.x, 0.5, case.weights, case.short))


@settings(max_examples=40)
@given(case=cases, share=st.sampled_from([0, 0.01, 0.2, 1]))
def test_kernels_that_write_whole_vectors_leave_no_excess(case, share):
    indptr, indices, values = sparse(case.x)
    repeated = np.repeat(case.weights, np.diff(indptr))
    np.testing.assert_array_equal(products.by_line(indptr, case.weights), repeated)
    is_held, whole = case.rng.random(case.x.shape) < share, Sparse(None, indptr, indices, values)
    places = holding.Places.of(whole, np.flatnonzero(is_held[~np.isnan(case.x)]))
    kept = holding.without(whole, places)
    for found, expected in zip(kept[1:4], sparse(np.where(is_held, np.nan, case.x)), strict=True):
        np.testing.assert_array_equal(found, expected)
