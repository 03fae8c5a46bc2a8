"""Dense float64 references, written straight from the paper, to test the real solver against."""

import numpy as np

T = np.array([[5, 3, np.nan], [4, np.nan, 1], [np.nan, 2, 1], [1, 1, 5]])


def residual(x, z):
    return np.nan_to_num(x - z)


def objective(x, z, lam):
    return 0.5 * np.sum(residual(x, z) ** 2) + lam * np.linalg.norm(z, "nuc")


def gap(x, z, lam):
    r = residual(x, z)
    dual_point = r * lam / max(lam, np.linalg.norm(r, 2))
    lower = np.sum(dual_point * np.nan_to_num(x)) - 0.5 * np.sum(dual_point**2)
    upper = objective(x, z, lam)
    return (upper - lower) / upper if upper else 0.0


def threshold(y, shrink):
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    d = shrink(s)
    return u[:, d > 0], d[d > 0], vt[d > 0].T


def soft_impute(x, lam, tol=1e-10):
    """Algorithm 1 with restarted momentum, run until the duality gap closes."""
    z = ahead = np.zeros(x.shape)
    streak = 0
    for step in range(200_000):
        u, d, v = threshold(ahead + residual(x, ahead), lambda s: s - lam)
        new = u * d @ v.T
        if step % 10 == 0 and gap(x, new, lam) <= tol:
            return u, d, v
        streak = 0 if np.vdot(ahead - new, new - z) > 0 else streak + 1
        z, ahead = new, new + streak / (streak + 3) * (new - z)
    raise AssertionError("the dense reference did not converge")


def fixed_point(x, z, shrink):
    """Algorithm 2, or any other thresholding rule, from `z`."""
    for _ in range(200_000):
        u, d, v = threshold(z + residual(x, z), shrink)
        z, old = u * d @ v.T, z
        if np.linalg.norm(z - old) <= 1e-11 * np.linalg.norm(z):
            return z
    raise AssertionError("the dense reference did not converge")


def low_rank_with_holes(shape, rank, seed, observed=0.5, noise=0.3):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    x += noise * rng.normal(size=shape)
    return np.where(rng.random(shape) < observed, x, np.nan)


def completed(model):
    return model.u.astype(float) * model.d @ model.v.T


def rounding(dtype):
    """Of an objective: it is measured before components under 1e-8 of the largest are dropped."""
    return max(100 * float(np.finfo(dtype).eps), 1e-8)
