"""Guess each cell from the nearest values above and below it in its column."""

import numpy as np

from oocimpute._base.jit import kernel

Array = np.ndarray

_NEIGHBOURS = 5  # on each side
_LAGS = np.unique(np.geomspace(1, 4096, 30).round().astype(int))
_REACHES = 3.0 ** np.arange(8)  # in rows, of the parts that a column's covariance is a sum of
_POOLED_PAIRS = 30.0  # A column's variogram is shrunk to the table's, with this many pairs' weight.
_SWEEPS = 200
_LEAST_NOISE = 1e-7


def along_columns(cells: Array) -> tuple[Array, Array]:
    """The mean and variance of every cell, given the others. The columns are centred on 0."""
    weights = _weights(cells)
    covariances = weights.T @ _shapes(np.arange(len(cells)))
    covariances[:, 0] *= 1 + _LEAST_NOISE
    means, variances = np.zeros((2, *cells.T.shape))
    _krige(np.ascontiguousarray(cells.T), covariances, _NEIGHBOURS, means, variances)
    return means.T, variances.T


def _shapes(lags: Array) -> Array:
    """Correlations at these lags: of noise, of rough paths, and of smooth ones."""
    far = lags / _REACHES[:, None]
    near = far[:5] * 2
    return np.vstack([lags == 0, np.exp(-far), (1 + near + near**2 / 3) * np.exp(-near)])


def _weights(cells: Array) -> Array:
    """How much of each shape each column has, by least relative error in its variogram."""
    lags = _LAGS[: max(np.searchsorted(_LAGS, len(cells) / 3), 1)]
    sums, pairs = np.zeros((2, len(lags), cells.shape[1]))
    for at, lag in enumerate(lags):
        squares = (cells[lag:] - cells[:-lag]) ** 2 / 2
        sums[at], pairs[at] = np.fmax(squares, 0).sum(axis=0), (squares == squares).sum(axis=0)
    sills = np.nansum(cells**2, axis=0) / (cells == cells).sum(axis=0).clip(1) + 1e-12
    sums /= sills
    pooled = (sums.sum(axis=1) + 1e-9) / (pairs.sum(axis=1) + 1e-9)
    variogram = (sums + _POOLED_PAIRS * pooled[:, None]) / (pairs + _POOLED_PAIRS)
    rises, trust = 1 - _shapes(lags), 1 / (variogram + _LEAST_NOISE) ** 2 / lags[:, None]
    gram = np.einsum("al,bl,lc->abc", rises, rises, trust)
    pull, weights = rises @ (trust * variogram), np.zeros((len(rises), cells.shape[1]))
    _descend(gram, pull, _SWEEPS, weights)
    weights[0] += _LEAST_NOISE
    return weights * sills


@kernel
def _descend(gram: Array, pull: Array, sweeps: int, weights: Array) -> None:
    """Least squares with no negative weight, for each column, one weight at a time."""
    for col in range(weights.shape[1]):
        for _ in range(sweeps):
            for a in range(len(weights)):
                rest = pull[a, col]
                for b in range(len(weights)):
                    rest -= gram[a, b, col] * weights[b, col]
                weights[a, col] = max(weights[a, col] + rest / gram[a, a, col], 0.0)


@kernel
def _krige(lines: Array, covariances: Array, side: int, means: Array, variances: Array) -> None:
    """By a Cholesky factor of the neighbours' covariance. `covariances[j]` goes by lag."""
    seen, near = np.empty(lines.shape[1], np.int64), np.empty(2 * side, np.int64)
    root, links, values = np.empty((2 * side, 2 * side)), np.empty(2 * side), np.empty(2 * side)
    for j in range(len(lines)):
        total, before = 0, 0
        for t in range(lines.shape[1]):
            seen[total] = t
            total += not np.isnan(lines[j, t])
        for t in range(lines.shape[1]):
            after, count = before + (not np.isnan(lines[j, t])), 0
            for at in range(max(before - side, 0), min(after + side, total)):
                if seen[at] != t:
                    near[count] = seen[at]
                    count += 1
            mean, variance = 0.0, covariances[j, 0]
            for a in range(count):
                link, value = covariances[j, abs(near[a] - t)], lines[j, near[a]]
                for b in range(a + 1):
                    rest = covariances[j, near[a] - near[b]]
                    for c in range(b):
                        rest -= root[a, c] * root[b, c]
                    if b < a:
                        root[a, b] = rest * root[b, b]
                        link -= root[a, b] * links[b]
                        value -= root[a, b] * values[b]
                    else:
                        root[a, a] = 1 / np.sqrt(rest)
                links[a], values[a] = link * root[a, a], value * root[a, a]
                mean += links[a] * values[a]
                variance -= links[a] ** 2
            means[j, t], variances[j, t], before = mean, variance, after
