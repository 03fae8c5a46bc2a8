import numpy as np
import pytest

from tools.paper import baselines


def holed(shape, rank, missing, noise=0.0):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    noisy = truth + noise * rng.normal(size=shape)
    return truth, np.where(rng.random(shape) < missing, np.nan, noisy)


def test_svt_matches_a_convex_solver():
    cp = pytest.importorskip("cvxpy")
    _, matrix = holed((8, 6), 2, 0.4, noise=0.3)
    observed, z = ~np.isnan(matrix), cp.Variable(matrix.shape)
    objective = cp.Minimize(5 * cp.normNuc(z) + cp.sum_squares(z) / 2)
    cp.Problem(objective, [z[observed] == matrix[observed]]).solve(cp.CLARABEL)
    np.testing.assert_allclose(baselines.svt(matrix, 5, tol=1e-8), z.value, atol=2e-3)


def test_both_recover_a_noiseless_matrix():
    truth, matrix = holed((40, 30), 2, 0.4)
    for estimate in (baselines.svt(matrix, 400), baselines.optspace(matrix, 2)):
        assert np.linalg.norm(estimate - truth) < 2e-3 * np.linalg.norm(truth)


def test_optspace_with_nothing_missing_is_the_truncated_svd():
    _, matrix = holed((12, 9), 3, 0, noise=0.5)
    u, d, vt = np.linalg.svd(matrix)
    np.testing.assert_allclose(baselines.optspace(matrix, 2), u[:, :2] * d[:2] @ vt[:2], atol=1e-8)


def test_optspace_descends_to_a_fixed_point_of_hard_thresholding():
    _, matrix = holed((30, 20), 3, 0.4, noise=0.3)
    path = [baselines.optspace(matrix, 3, tol=0, iterations=n) for n in (1, 2, 3, 10, 400)]
    assert np.all(np.diff([np.nansum((matrix - estimate) ** 2) for estimate in path]) < 0)
    u, d, vt = np.linalg.svd(np.where(np.isnan(matrix), path[-1], matrix))
    np.testing.assert_allclose(path[-1], u[:, :3] * d[:3] @ vt[:3], atol=1e-5)


def test_trimming_clears_an_overfull_row():
    matrix = np.where(np.eye(6), 1.0, np.nan)
    matrix[0] = 2
    np.testing.assert_array_equal(baselines.trimmed(matrix), np.diag([0, 1, 1, 1, 1, 1]))
