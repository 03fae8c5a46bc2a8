"""The weights of a blend: none negative, and 1 in all."""

import numpy as np

Array = np.ndarray

_STATIONARY = 1e-12


def least_on_simplex(gram: Array) -> Array:
    """Minimise wᵀ G w. That is the least of vᵀ G v − 2 Σ v over v ≥ 0, scaled to sum to 1.

    By Lawson and Hanson's active sets. Importing SciPy's would take 20 MB of a tight budget.
    """
    weights, is_free = np.zeros(len(gram)), np.zeros(len(gram), bool)
    for _ in range(10 * len(gram)):
        descent = np.where(is_free, 0, 1 - gram @ weights)
        if descent.max() <= _STATIONARY:
            break
        is_free[descent.argmax()] = True
        while True:
            goal = np.zeros(len(gram))
            goal[is_free] = np.linalg.solve(gram[is_free][:, is_free], np.ones(is_free.sum()))
            if not len(negative := np.flatnonzero(goal < 0)):
                break
            # Go towards it until a weight reaches 0, and hold that one there.
            steps = weights[negative] / (weights - goal)[negative]
            weights += steps.min() * (goal - weights)
            is_free[negative[steps.argmin()]] = False
        weights = goal
    return weights / weights.sum()
