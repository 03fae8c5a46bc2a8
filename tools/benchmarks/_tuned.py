"""Peers with their settings chosen as ours are: on a tenth of the training entries, then refitted.

Each search has the peer's counterpart of all that our fit uses. Ids are numbers from 0. The peers
are no dependencies: `pip install cmfrec implicit`.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse

from tools.benchmarks._inputs import Batch

TOP = 10

# A search gives the values to try for each setting, and starts from the first of each.
Search = dict[str, tuple[Any, ...]]
CMFREC: Search = {
    "ridge": (15, 10, 20, 30, 50, 80),
    "pattern": (0.5, 0, 0.15, 1.5, 4),  # the weight of its implicit features
    "offsets_ridge": (3, 1, 8),
    "ridge_by_count": (None, 2, 4, 7, 12),
    "rank": (40, 16, 100),
}
CMFREC_WITH_FEATURES: Search = {"features_weight": (1, 0.3, 3, 10, 30)} | CMFREC
_ENTRIES: Search = {"stars": ("ignored", "as weights", "liked only")}
ALS: Search = _ENTRIES | {
    "regularization": (50, 10, 25, 100, 200),
    "alpha": (3, 1, 10, 30),
    "weighting": ("none", "bm25", "tfidf", "counts"),
    "factors": (32, 16, 64, 128, 256),
}
NEIGHBOURS: Search = _ENTRIES | {
    "weighting": ("cosine", "bm25", "tfidf"),
    "neighbours": (100, 20, 300, 1000),
}
_MOST_ROUNDS = 3

Lists = Callable[[np.ndarray], Any]  # each of these users' first items


def is_installed(peer: str) -> bool:
    return find_spec(peer) is not None


def best_settings(loss: Callable[..., float], search: Search) -> dict[str, Any]:
    """Improve one setting at a time, until a round of them all changes nothing."""
    loss, best = cache(loss), {name: values[0] for name, values in search.items()}
    for _ in range(_MOST_ROUNDS):
        for name, values in search.items():
            best = min((best | {name: value} for value in values), key=lambda trial: loss(**trial))
    return best


def validated(
    fit: Callable[..., Any],
    loss: Callable[..., float],
    search: Search,
    data: Batch,
    held: np.ndarray | None = None,
) -> dict[str, Any]:
    """The settings that do best on the `held` entries, by default a random tenth."""
    if held is None:
        held = np.random.default_rng(0).random(len(data[0])) < 0.1
    train, validation = (tuple(field[chosen] for field in data) for chosen in (~held, held))
    best = best_settings(lambda **trial: loss(fit(train, **trial), train, validation), search)
    print(f"[the peer's settings: {best}]", file=sys.stderr)
    return best


def tuned(
    fit: Callable[..., Any],
    loss: Callable[..., float],
    search: Search,
    data: Batch,
    held: np.ndarray | None = None,
) -> Any:
    return fit(data, **validated(fit, loss, search, data, held))


def with_hindsight(
    fit: Callable[..., Any], loss: Callable[..., float], search: Search, train: Batch, test: Batch
) -> Any:
    """Tuned on the test itself, which favours the peer: no chance in validation can wrong it."""
    return fit(
        train, **best_settings(lambda **trial: loss(fit(train, **trial), train, test), search)
    )


def cmfrec_predictor(
    data: Batch, shape: tuple[int, int], threads: int, features: Any = None, **settings: Any
) -> Any:
    """With no `settings`, it keeps its defaults. `features` has a row for each item."""
    import cmfrec

    matrix = scipy.sparse.coo_matrix((data[2], data[:2]), shape=shape)
    keywords = _cmfrec_keywords(data, **settings) if settings else {}
    model = cmfrec.CMF(nthreads=threads, verbose=False, **keywords).fit(matrix, I=features)
    # It leaves a line with no entries at its starting values, such as an offset of 1.
    no_row, no_col = (matrix.getnnz(axis) == 0 for axis in (1, 0))
    model.user_bias_[no_row] = model.item_bias_[no_col] = model.A_[no_row] = 0
    if features is None:
        model.B_[no_col] = 0
    return lambda rows, cols: model.predict(rows, cols).clip(data[2].min(), data[2].max())


def _cmfrec_keywords(
    data: Batch,
    ridge: float,
    pattern: float,
    offsets_ridge: float,
    ridge_by_count: float | None,
    rank: int,
    features_weight: float = 1,
) -> dict[str, Any]:
    # Its ridges are on the two offsets, the two factors, and the two sides' features.
    ridges = np.array([offsets_ridge] * 2 + [ridge_by_count or ridge] * 4, float)
    if by_count := ridge_by_count is not None:
        # It multiplies them by each line's count, so these are the ridges of an average line.
        counts = [len(ids) / len(np.unique(ids)) for ids in data[:2]]
        ridges /= [*counts, *[np.sqrt(np.prod(counts))] * 2, 1, 1]
    return {
        "k": rank,
        "lambda_": ridges,
        "scale_lam": by_count,
        "scale_bias_const": by_count,
        "add_implicit_features": pattern > 0,
        "w_implicit": pattern or 1.0,
        "w_item": features_weight,
        "precompute_for_predictions": False,
    }


def rmse_of(predict: Any, train: Batch, test: Batch) -> float:
    return float(np.sqrt(np.mean((predict(*test[:2]) - test[2]) ** 2)))


def als_lists(
    data: Batch,
    shape: tuple[int, int],
    threads: int,
    stars: str = "ignored",
    weighting: str = "none",
    **settings: Any,
) -> Lists:
    from implicit.als import AlternatingLeastSquares
    from implicit.nearest_neighbours import bm25_weight, tfidf_weight

    weights = _weights(data, shape, stars)
    if weighting == "counts":  # as ours scales its entries
        rows, cols = (np.maximum(weights.getnnz(axis), 1) for axis in (1, 0))
        weights = weights.multiply(rows[:, None] ** -0.125).multiply(cols**-0.25)
    elif weighting != "none":
        weights = {"bm25": bm25_weight, "tfidf": tfidf_weight}[weighting](weights.T).T
    weights = weights.tocsr().astype(np.float32)
    weights.data = weights.data.clip(min=1e-6) / weights.data.mean()
    model = AlternatingLeastSquares(num_threads=threads, random_state=0, **settings)
    model.fit(weights, show_progress=False)
    return _lists(lambda users: model.user_factors[users] @ model.item_factors.T, data, shape)


def neighbour_lists(
    data: Batch, shape: tuple[int, int], threads: int, stars: str, weighting: str, neighbours: int
) -> Lists:
    from implicit import nearest_neighbours as kinds

    name = {"cosine": "Cosine", "bm25": "BM25", "tfidf": "TFIDF"}[weighting]
    model = getattr(kinds, f"{name}Recommender")(K=neighbours, num_threads=threads)
    model.fit(weights := _weights(data, shape, stars).astype(float), show_progress=False)
    return _lists(lambda users: (weights[users] @ model.similarity).toarray(), data, shape)


def _weights(data: Batch, shape: tuple[int, int], stars: str) -> scipy.sparse.csr_matrix:
    values = {
        "ignored": np.ones(len(data[2])),
        "as weights": data[2] / data[2].mean(),
        "liked only": data[2] >= data[2].mean(),
    }[stars]
    weights = scipy.sparse.csr_matrix((values.astype(np.float32), data[:2]), shape=shape)
    weights.eliminate_zeros()
    return weights


def _lists(score: Callable[[np.ndarray], np.ndarray], data: Batch, shape: tuple[int, int]) -> Lists:
    """Popularity breaks ties, so a user of whom nothing is known gets the most popular items."""
    seen = _pattern(data, shape)
    prior = (1e-7 * seen.getnnz(0) / shape[0]).astype(np.float32)

    def first(users: np.ndarray) -> np.ndarray:
        losses = -(score(users) + prior)
        losses[seen[users].nonzero()] = np.inf
        items = losses.argpartition(TOP)[:, :TOP]
        return np.take_along_axis(items, np.take_along_axis(losses, items, 1).argsort(), 1)

    return lambda users: np.vstack(
        [first(few) for few in np.array_split(users, len(users) // 500 + 1)]
    )


def popular_lists(data: Batch, shape: tuple[int, int]) -> Lists:
    seen = _pattern(data, shape)
    order = np.argsort(-np.bincount(data[1], minlength=shape[1]), kind="stable")

    def first(had: np.ndarray) -> np.ndarray:
        return np.setdiff1d(order[: TOP + len(had)], had, assume_unique=True)[:TOP]

    return lambda users: [first(seen.indices[slice(*seen.indptr[at : at + 2])]) for at in users]


def ndcg_of(lists: Lists, train: Batch, test: Batch) -> float:
    """As `oocimpute evaluate --top` defines it, but by other code."""
    rows, cols = (field[test[2] >= train[2].mean()] for field in test[:2])
    users, wanted = np.unique(rows, return_counts=True)
    items, discounts = np.array(list(lists(users))), 1 / np.log2(np.arange(TOP) + 2)
    width = max(items.max(), cols.max()) + 1
    hits = np.isin(users[:, None] * width + items, rows * width + cols)
    return float(np.mean(hits @ discounts / discounts.cumsum()[wanted.clip(max=TOP) - 1]))


def _pattern(data: Batch, shape: tuple[int, int]) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix((np.ones(len(data[0]), np.float32), data[:2]), shape=shape)
