"""Users in groups that each favour their own items, and the ranking model in dense NumPy."""

import numpy as np


def planted(users=150, items=60, groups=5, seed=0):
    """Ratings from 1 to 5, with NaN for the holes. Rows and columns differ in their counts."""
    rng = np.random.default_rng(seed)
    is_own = np.arange(users)[:, None] % groups == np.arange(items) % groups
    chances = np.where(is_own, 0.7, 0.04) * rng.uniform(0.3, 1, (users, 1))
    is_seen = rng.random((users, items)) < chances * rng.uniform(0.5, 1, items)
    return np.where(is_seen, rng.integers(1, 4, (users, items)) + 2.0 * is_own, np.nan)


def weights(x, alpha):
    counts = ~np.isnan(x)
    rows, cols = counts.sum(axis=1).clip(1), counts.sum(axis=0).clip(1)
    return np.outer(rows ** (alpha / 4), cols ** (alpha / 2))


def optimum(interest, alpha, lam):
    """The low-rank term and the objective, where `interest` has NaN for the holes."""
    scale = weights(interest, alpha)
    u, s, vt = np.linalg.svd(np.nan_to_num(interest) / scale, full_matrices=False)
    d = (s - lam).clip(0)
    return u * d @ vt * scale, np.sum((s - d) ** 2) / 2 + lam * d.sum()


def ndcg_and_recall(lists, relevant, n):
    """Of dicts by user, one list at a time."""
    scores = []
    for user, wanted in relevant.items():
        gains = [1 / np.log2(at + 2) for at, item in enumerate(lists[user][:n]) if item in wanted]
        ideal = sum(1 / np.log2(at + 2) for at in range(min(n, len(wanted))))
        scores.append((sum(gains) / ideal, len(gains) / len(wanted)))
    return tuple(np.mean(scores, axis=0))
