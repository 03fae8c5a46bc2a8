"""scikit-learn's imputers, given their counterparts of what the table model uses.

That is standardised columns, another scale for skewed ones, fills kept within a column's range,
settings chosen on hidden cells, and a blend of several models.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.stats import skew
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.preprocessing import PowerTransformer

from tools.benchmarks._tuned import Search, best_settings

_MOST_FOLDS, _TUNING_CELLS = 5, 40_000
_SKEWED = 1.0


def _iterative(ridge: float | None = None, max_iter: int = 10) -> IterativeImputer:
    """Without a `ridge`, the default estimator finds its own."""
    return IterativeImputer(ridge and Ridge(ridge), max_iter=max_iter)


def _forest() -> IterativeImputer:
    trees = RandomForestRegressor(100, max_features="sqrt", random_state=0)  # as in missForest
    return IterativeImputer(trees, max_iter=4)


_SCALES: Search = {"unskew": (False, True)}
PEERS: dict[str, tuple[Callable[..., Any], Search]] = {
    "Simple": (SimpleImputer, {"strategy": ("mean", "median")}),
    "KNN": (
        KNNImputer,
        {"n_neighbors": (5, 2, 10, 20, 50), "weights": ("uniform", "distance")} | _SCALES,
    ),
    "Iterative": (_iterative, {"ridge": (None, 1, 10, 100), "max_iter": (10, 2)} | _SCALES),
    "Forest": (_forest, _SCALES),
}
BLEND = "Blend"


def fills(holed: np.ndarray, peers: list[str]) -> dict[str, np.ndarray]:
    """By each peer, tuned; and if there are several, by their best mixture."""
    random = np.random.default_rng(0)
    sample = random.permutation(holed)[: max(_TUNING_CELLS // holed.shape[1], 2000)]
    tenths, spread = random.integers(10, size=sample.shape), _spread(holed)
    folds = range(np.clip(_TUNING_CELLS // sample.size, 1, _MOST_FOLDS))
    masks = [(tenths == fold) & ~np.isnan(sample) for fold in folds]

    @cache
    def errors(peer: str, **settings: Any) -> np.ndarray:
        tried = (_filled(np.where(mask, np.nan, sample), peer, **settings) for mask in masks)
        scaled = ((filled - sample) / spread for filled in tried)
        return np.concatenate([cells[mask] for cells, mask in zip(scaled, masks, strict=True)])

    def chosen(peer: str) -> dict[str, Any]:
        return best_settings(lambda **trial: np.sum(errors(peer, **trial) ** 2), PEERS[peer][1])

    settings = {peer: chosen(peer) for peer in peers}
    found = {peer: _filled(holed, peer, **settings[peer]) for peer in peers}
    if len(peers) > 1:
        misses = np.column_stack([errors(peer, **settings[peer]) for peer in peers])
        # The last equation asks the weights to add up to 1.
        weights, _ = nnls(np.vstack([misses, np.ones(len(peers))]), np.r_[0 * misses[:, 0], 1])
        found[BLEND] = np.average(list(found.values()), axis=0, weights=weights)
    return found


def _filled(holed: np.ndarray, peer: str, unskew: bool = False, **settings: Any) -> np.ndarray:
    centre, spread = np.nanmean(holed, axis=0), _spread(holed)
    table, scale = (holed - centre) / spread, PowerTransformer()
    skewed = np.flatnonzero(unskew & (abs(skew(table, nan_policy="omit")) > _SKEWED))
    if len(skewed):
        table[:, skewed] = scale.fit_transform(table[:, skewed])
    imputer = PEERS[peer][0](**settings).set_params(keep_empty_features=True)
    table = imputer.fit_transform(table).clip(np.nanmin(table, axis=0), np.nanmax(table, axis=0))
    if len(skewed):
        table[:, skewed] = scale.inverse_transform(table[:, skewed])
    return table * spread + centre


def miss_forest(holed: np.ndarray, is_category: np.ndarray, trees: int) -> np.ndarray:
    """Stekhoven and Bühlmann's method, for four rounds. A category is given by its codes."""
    holes, table = np.isnan(holed), holed.copy()
    for col, values in enumerate(holed.T):
        seen = values[~holes[:, col]]
        table[holes[:, col], col] = (
            np.bincount(seen.astype(int)).argmax() if is_category[col] else seen.mean()
        )
    for col in np.tile(np.argsort(holes.sum(axis=0)), 4):
        others = [
            values[:, None] == np.unique(values) if is_category[at] else values
            for at, values in enumerate(table.T)
            if at != col
        ]
        inputs, lacking = np.column_stack(others), holes[:, col]
        kind = RandomForestClassifier if is_category[col] else RandomForestRegressor
        forest = kind(trees, max_features="sqrt", random_state=0)
        table[lacking, col] = forest.fit(inputs[~lacking], table[~lacking, col]).predict(
            inputs[lacking]
        )
    return table


def posterior_draws(holed: np.ndarray, count: int) -> list[np.ndarray]:
    imputers = (
        IterativeImputer(sample_posterior=True, max_iter=5, random_state=at) for at in range(count)
    )
    return [imputer.fit_transform(holed) for imputer in imputers]


def _spread(holed: np.ndarray) -> np.ndarray:
    spread = np.nanstd(holed, axis=0)
    return np.where(spread > 0, spread, 1)
