"""Peers with their settings chosen as ours are: on a tenth of the training entries, then refitted.

Ids are numbers from 0. The peers are no dependencies: `pip install cmfrec implicit`.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse

from tools.benchmarks._inputs import Batch

TOP = 10
# Each grid holds the best settings of wider trials. cmfrec's first two ridges are on its offsets.
CMFREC = [{"lambda_": np.array([3.0, 3, *[lam] * 4])} for lam in (10, 12, 15, 20, 30, 50)]
ALS = [
    {"factors": rank, "regularization": ridge, "alpha": confidence}
    for rank in (32, 64)
    for ridge, confidence in ((10, 1), (50, 3), (100, 10))
]

Lists = Callable[[np.ndarray], Any]  # each of these users' first items


def is_installed(peer: str) -> bool:
    return find_spec(peer) is not None


def tuned(
    fit: Callable[..., Any], loss: Callable[..., float], grid: list[dict], data: Batch
) -> Any:
    held = np.random.default_rng(0).random(len(data[0])) < 0.1
    train, validation = (tuple(field[chosen] for field in data) for chosen in (~held, held))
    best = min(grid, key=lambda settings: loss(fit(train, **settings), train, validation))
    return fit(data, **best)


def cmfrec_predictor(data: Batch, shape: tuple[int, int], threads: int, **settings: Any) -> Any:
    import cmfrec

    matrix = scipy.sparse.coo_matrix((data[2], data[:2]), shape=shape)
    model = cmfrec.CMF(nthreads=threads, verbose=False, **settings).fit(matrix)
    return lambda rows, cols: model.predict(rows, cols).clip(data[2].min(), data[2].max())


def cmfrec_with_genres(train: Any, films: Any, threads: int) -> Any:
    """It takes the weight of the genres that does best on a tenth of the films, held out."""
    import cmfrec

    genres = films.genres.str.get_dummies().rename_axis("ItemId").reset_index()

    def fitted(frame: Any, weight: float) -> Any:
        model = cmfrec.CMF(w_item=weight, nthreads=threads, verbose=False, **CMFREC[2])
        model.fit(frame, I=genres)
        return lambda *ids: model.predict(*ids).clip(frame.Rating.min(), frame.Rating.max())

    is_held = train.ItemId.isin(np.unique(train.ItemId)[::10])
    held = tuple(train[is_held].to_dict("series").values())
    weight = min((0.3, 1, 3, 10, 30), key=lambda w: rmse_of(fitted(train[~is_held], w), held, held))
    return fitted(train, weight)


def rmse_of(predict: Any, train: Batch, test: Batch) -> float:
    return float(np.sqrt(np.mean((predict(*test[:2]) - test[2]) ** 2)))


def als_lists(data: Batch, shape: tuple[int, int], threads: int, **settings: Any) -> Lists:
    """On the pattern alone. A user with no entries gets the most popular items, as ours does."""
    from implicit.als import AlternatingLeastSquares

    seen, popular = _pattern(data, shape), popular_lists(data, shape)
    model = AlternatingLeastSquares(num_threads=threads, random_state=0, **settings)
    model.fit(seen, show_progress=False)

    def lists(users: np.ndarray) -> np.ndarray:
        items, _ = model.recommend(users, seen[users], N=TOP)
        if (is_new := np.diff(seen.indptr)[users] == 0).any():
            items[is_new] = popular(users[is_new])
        return items

    return lists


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
