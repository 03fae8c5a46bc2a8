"""The full problem, stated for a general convex solver."""

import cvxpy as cp
import numpy as np


def convex_optimum(x, lam, mean, row_ridge, col_ridge, alpha, squared=0):
    """The least objective, and its cells. `squared` weighs half the squared Frobenius norm."""
    seen = ~np.isnan(x)
    z, mu = cp.Variable(x.shape), cp.Variable()
    a, b = cp.Variable((x.shape[0], 1)), cp.Variable((1, x.shape[1]))
    d_r, d_c = (np.diag((n / n.mean()) ** (alpha / 2)) for n in (seen.sum(1), seen.sum(0)))
    cells, penalty = z + mean * mu, lam * cp.normNuc(d_r @ z @ d_c)
    if squared:
        penalty += squared / 2 * cp.sum_squares(d_r @ z @ d_c)
    if row_ridge:
        cells += a @ np.ones(b.shape)
        penalty += row_ridge / 2 * cp.sum_squares(a)
    if col_ridge:
        cells += np.ones(a.shape) @ b
        penalty += col_ridge / 2 * cp.sum_squares(b)
    loss = cp.sum_squares(cp.multiply(seen, np.nan_to_num(x) - cells)) / 2
    return cp.Problem(cp.Minimize(loss + penalty)).solve(cp.CLARABEL), cells.value


def row_and_col_ridges(model):
    problem = model.__wrapped__.solution.problem
    ridges = problem.long_ridge, problem.short_ridge
    return ridges[::-1] if model.__wrapped__.axes.transposed else ridges
