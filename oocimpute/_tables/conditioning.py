"""The kernel of the table model: what a row's observed cells say of its holes."""

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._tables.limits import BEYOND, FARTHEST, cut_normal

Array = np.ndarray

TAIL = 10.0  # Student's degrees of freedom. From 4 to 30 did about as well, and a normal worse.
_NEGLIGIBLE = 1e-4  # Where a row's chance of a group is less, its holes' covariance is skipped.


@kernel
def condition(
    rows: Array,
    means: Array,
    precisions: Array,
    log_heights: Array,
    tail: float,
    deviations: Array,
    shares: Array,
    weights: Array,
    scatters: Array,
    variances: Array,
) -> None:
    """Condition each group on each row, whose holes are NaN, or limits as `limits.py` has them.

    `log_heights[k]` is the log of group k's size over the root of its covariance's determinant.
    `deviations[k, i]` becomes the completed row less the group's mean, `shares[k, i]` the chance
    that the row is the group's, and `weights[k, i]` its Student's weight, small for outliers.
    The holes' covariances are added to `scatters[k]`, or if that is empty, their variances go to
    `variances[k]`, hole after hole.
    """
    groups, width = means.shape
    holes, work = np.empty(width, np.uint32), np.empty(width)
    roots, inverse = np.empty((groups, width, width)), np.empty((width, width))
    first = 0
    for i in range(len(rows)):
        count, has_limits = 0, False
        for j in range(width):
            holes[count] = j
            count += not abs(rows[i, j]) <= FARTHEST
            has_limits |= abs(rows[i, j]) > FARTHEST
        freedom, top, total = tail + width - count, -np.inf, 0.0
        for k in range(groups):
            for j in range(width):
                deviations[k, i, j] = rows[i, j] - means[k, j] if abs(rows[i, j]) <= FARTHEST else 0
            log_root = _complete(precisions, k, holes, count, roots, work, deviations, i)
            distance = 0.0
            for a in range(width):
                pulled = 0.0
                for j in range(width):
                    pulled += precisions[k, a, j] * deviations[k, i, j]
                distance += pulled * deviations[k, i, a]
            spread = tail + max(distance, 0.0)
            weights[k, i] = freedom / spread
            shares[k, i] = log_heights[k] - log_root - freedom / 2 * np.log(spread)
            if has_limits:  # From here on, `roots[k]` is the holes' covariance.
                _invert(roots, k, count, inverse)
                for a in range(count):
                    for b in range(a + 1):
                        roots[k, a, b] = roots[k, b, a] = _covariance(inverse, a, b, count)
                completed, weight = deviations[k, i], weights[k, i]
                shares[k, i] += _cut(rows[i], means[k], holes[:count], weight, roots[k], completed)
            top = max(top, shares[k, i])
        for k in range(groups):
            shares[k, i] = np.exp(shares[k, i] - top)
            total += shares[k, i]
        for k in range(groups):
            shares[k, i] /= total
            if shares[k, i] < _NEGLIGIBLE:
                continue
            if not has_limits:
                _invert(roots, k, count, inverse)
            for a in range(count):
                for b in range(0 if len(scatters) else a, a + 1):
                    covariance = roots[k, a, b] if has_limits else _covariance(inverse, a, b, count)
                    if len(scatters):
                        scatters[k, holes[a], holes[b]] += shares[k, i] * covariance
                    else:
                        variances[k, first + a] = covariance / weights[k, i]
        first += count


@helper
def _covariance(inverse: Array, a: int, b: int, count: int) -> float:
    covariance = 0.0
    for c in range(np.uint64(a), np.uint64(count)):
        covariance += inverse[a, c] * inverse[b, c]
    return covariance


@helper
def _cut(
    row: Array, mean: Array, holes: Array, weight: float, covariance: Array, deviation: Array
) -> float:
    """Cut the holes' distribution at each limit in turn, and keep its mean and covariance.

    That is exact for one limit and a normal. Returns the log of the chance of what is left.
    """
    log_chance = 0.0
    for a in range(len(holes)):
        col, variance = holes[a], covariance[a, a]
        if np.isnan(row[col]) or variance <= 0:
            continue
        side, spread = np.sign(row[col]), np.sqrt(variance / weight)
        limit = row[col] - side * BEYOND
        own, shift, gone = cut_normal(side * (mean[col] + deviation[col] - limit) / spread)
        log_chance += own
        slopes = covariance[a, : len(holes)] / variance
        for b in range(len(holes)):
            deviation[holes[b]] += slopes[b] * side * shift * spread
            for c in range(len(holes)):
                covariance[b, c] -= slopes[b] * slopes[c] * variance * gone
    return log_chance


@helper
def _complete(
    precisions: Array,
    k: int,
    holes: Array,
    count: int,
    roots: Array,
    work: Array,
    deviations: Array,
    i: int,
) -> float:
    """Set the holes h to −P_hh⁻¹ P_ho d_o, and return log det L, where L Lᵀ = P_hh.

    L is left in `roots[k]`, with its diagonal inverted.
    """
    log_root = 0.0
    for a in range(count):
        pulled = 0.0
        for j in range(len(work)):
            pulled -= precisions[k, holes[a], j] * deviations[k, i, j]
        for b in range(a + 1):
            rest = precisions[k, holes[a], holes[b]]
            for c in range(b):
                rest -= roots[k, a, c] * roots[k, b, c]
            if b < a:
                roots[k, a, b] = rest * roots[k, b, b]
                pulled -= roots[k, a, b] * work[b]
            else:
                roots[k, a, a] = 1 / np.sqrt(rest)
        work[a] = pulled * roots[k, a, a]
        log_root -= np.log(roots[k, a, a])
    for a in range(count - 1, -1, -1):
        solved = deviations[k, i, holes[a]] = work[a] * roots[k, a, a]
        for b in range(a):
            work[b] -= roots[k, a, b] * solved
    return log_root


@helper
def _invert(roots: Array, k: int, count: int, inverse: Array) -> None:
    """The upper triangle of `inverse` becomes L⁻ᵀ."""
    for a in range(count):
        inverse[a, a] = roots[k, a, a]
        for b in range(a + 1, count):
            rest = 0.0
            for c in range(np.uint64(a), np.uint64(b)):
                rest -= roots[k, b, c] * inverse[a, c]
            inverse[a, b] = rest * roots[k, b, b]
