"""The two methods that the paper compares itself with, dense and for small matrices only.

Both take an array with NaN in its missing cells and return the completed low-rank matrix.
"""

import numpy as np
import scipy.linalg


def svt(
    matrix: np.ndarray, tau: float, step: float = 1.9, tol: float = 1e-4, iterations: int = 2000
) -> np.ndarray:
    """Singular value thresholding, of Cai, Candès and Shen.

    Dual ascent on: minimise τ‖Z‖* + ½‖Z‖² subject to Z matching every observed cell. Any step
    below 2 converges. It stops when the observed cells are matched to a relative `tol`.
    """
    observed, data = ~np.isnan(matrix), np.nan_to_num(matrix)
    dual = np.zeros_like(data)
    for _ in range(iterations):
        u, d, vt = np.linalg.svd(dual, full_matrices=False)
        estimate = (u * np.maximum(d - tau, 0)) @ vt
        residuals = observed * (data - estimate)
        if np.linalg.norm(residuals) <= tol * np.linalg.norm(data):
            break
        dual += step * residuals
    return estimate


def optspace(matrix: np.ndarray, rank: int, tol: float = 1e-6, iterations: int = 500) -> np.ndarray:
    """OptSpace, or Rcon, of Keshavan, Montanari and Oh.

    From the leading singular subspaces of the trimmed data, gradient descent on two Grassmannians
    of F(X, Y) = min over S of ½‖observed cells of (data − X S Yᵀ)‖². It stops when a step lowers F
    by less than a relative `tol`.
    """
    observed, data = ~np.isnan(matrix), np.nan_to_num(matrix)
    u, d, vt = np.linalg.svd(trimmed(matrix), full_matrices=False)
    x, y = u[:, :rank], vt[:rank].T
    step, previous = 1 / max(d[0], 1e-300) ** 2, np.inf

    def cost(x: np.ndarray, core: np.ndarray, y: np.ndarray) -> float:
        return float(np.sum((observed * (x @ core @ y.T - data)) ** 2) / 2)

    for _ in range(iterations):
        core = _best_core(data, observed, x, y)
        estimate, current = x @ core @ y.T, cost(x, core, y)
        if previous - current <= tol * current:
            break
        # With the best S these are orthogonal to X and Y, so they are already tangent.
        residuals = observed * (estimate - data)
        x_gradient, y_gradient = residuals @ y @ core.T, residuals.T @ x @ core
        slope = np.sum(x_gradient**2) + np.sum(y_gradient**2)
        step, previous = 4 * step, current
        for _ in range(50):
            step /= 2
            new_x, new_y = x - step * x_gradient, y - step * y_gradient
            if cost(new_x, core, new_y) <= current - step * slope / 2:
                x, y = np.linalg.qr(new_x)[0], np.linalg.qr(new_y)[0]
                break
    return estimate


def trimmed(matrix: np.ndarray) -> np.ndarray:
    """Zeros in the missing cells, and in rows and columns with over twice the mean count."""
    observed = ~np.isnan(matrix)
    row_counts, col_counts = observed.sum(axis=1), observed.sum(axis=0)
    kept = np.outer(row_counts <= 2 * row_counts.mean(), col_counts <= 2 * col_counts.mean())
    return np.where(kept & observed, matrix, 0.0)


def _best_core(data: np.ndarray, observed: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    rank = x.shape[1]
    x_pairs, y_pairs = ((z[:, :, None] * z[:, None, :]).reshape(len(z), -1) for z in (x, y))
    gram = (x_pairs.T @ observed @ y_pairs).reshape((rank,) * 4).transpose(0, 2, 1, 3)
    gram = gram.reshape(rank**2, rank**2) + 1e-12 * np.eye(rank**2)
    factor = scipy.linalg.cho_factor(gram, check_finite=False)
    return scipy.linalg.cho_solve(factor, (x.T @ data @ y).ravel()).reshape(rank, rank)
