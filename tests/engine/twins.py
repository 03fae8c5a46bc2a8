"""What each kernel of `_engine` computes, in dense NumPy. `x` has NaN in its holes."""

import numpy as np


def solve_rows(x, mean, short, priors, ridges, moves):
    """Each line's ridge regression, towards its prior, on the columns that move."""
    solved = priors.copy()
    for line, own, ridge in zip(x, solved, ridges, strict=True):
        b, y = short[~np.isnan(line)], line[~np.isnan(line)] - mean
        normal = b[:, moves].T @ b[:, moves] + np.diag(ridge[moves])
        own[moves] += np.linalg.solve(normal, b[:, moves].T @ (y - b @ own))
    return solved


def multiply(x, vectors, light):
    return (np.nan_to_num(x) @ vectors)[np.isfinite(x).sum(axis=1) > light]


def multiply_transposed(x, rows):
    return np.nan_to_num(x).T @ rows


def multiply_residual(x, mean, own, other):
    return np.nan_to_num(x - mean - own @ other.T) @ other


def multiply_gram(x, shift, weights, vectors):
    m = np.nan_to_num(x - shift)
    return m.T @ (m @ vectors / weights[:, None])


def dual_sums(x, mean, residuals, shift):
    m = np.nan_to_num(residuals - shift)
    return np.nansum(m * (x - mean)), np.sum(m**2), m.sum(axis=1)


def gradient_and_preconditioner(own, product, weights, counts, energies, ridges):
    ridge = np.outer(weights, ridges.weighted) + ridges.flat
    curvature = ridge + ridges.damping + np.outer(counts, energies)
    return (ridge * own - product) * ridges.moves, ridges.moves / curvature, ridge


def inner_products(own, product, weights, counts, energies, ridges, s, last_gradient, scales):
    g, d, ridge = gradient_and_preconditioner(own, product, weights, counts, energies, ridges)
    y, norm = g - last_gradient, scales * g**2 / weights[:, None]
    return [t.sum() for t in (ridge * own**2, norm, g * d * g, s * g, s * y, y * d * g, y * d * y)]


def move(own, product, weights, counts, energies, ridges, s, last_gradient, *shares):
    g, d, _ = gradient_and_preconditioner(own, product, weights, counts, energies, ridges)
    step = d * (shares[0] * g + shares[1] * (g - last_gradient)) + shares[2] * s
    return own + step, step, g
