"""The signals' weights, by one convex fit: a softmax over each validation row's likeliest items."""

from typing import NamedTuple

import numpy as np

from oocimpute._model import spans
from oocimpute._ranking import kernels
from oocimpute._ranking.blend import SCORE_CELLS, Blend
from oocimpute._ranking.history import Rows
from oocimpute._ranking.signals import Signals, Weights
from oocimpute._ranking.splitting import Questions

Array = np.ndarray

FEATURE_CELLS = 12_000_000  # of rows x candidates x signals
_TOP = 10
_DISCOUNTS = 1 / np.log2(np.arange(_TOP) + 2)
# For a row, in each round. More would fit the lists' tails, not their heads.
_CANDIDATES, _CANDIDATES_WITH_TIMES = 64, 32
_POPULAR_WITH_TIMES = 16  # Without times, these would only drag popularity's weight down.
_HEDGE = 0.15  # the usual weights' share, without times
_RIVAL, _RIVAL_ROWS = 2 / 3, 1000  # They get it if they reach this much of the NDCG, on these rows.
_SPREAD_ROWS = 200  # enough to tell the scale of the scores
_NEVER_NEGATIVE = "neighbours", "follows", "precedes", "attributes"


class _Sample(NamedTuple):
    features: Array  # rows x candidates x signals
    is_absent: Array  # rows x candidates: the place is empty, or repeats another
    targets: Array  # rows x candidates: what each would add to the row's NDCG, in first place


def fitted_weights(signals: Signals, questions: Questions) -> Weights:
    """The first round's candidates come from the usual weights. The second adds those that its
    result puts first in the whole catalogue, so that the fit sees its own mistakes."""
    usual, rows = signals.usual_weights(), questions.histories
    sparse = {name: weight for name, weight in usual.items() if not name.startswith("rank")}
    popular = np.tile(_most_popular(signals), (rows.height, 1))
    first = np.hstack([_candidates(Blend(signals, sparse), rows), popular])
    weights = _fit(signals, questions, first)
    second = np.hstack([first, _candidates(Blend(signals, weights), rows)])
    weights = _fit(signals, questions, second)
    if signals.has_times or not _is_a_rival(signals, usual, weights, questions):
        return weights
    return _hedged(signals, weights, rows)


def _is_a_rival(signals: Signals, usual: Weights, fitted: Weights, questions: Questions) -> bool:
    """Where a few tastes explain everything, the usual weights would only add noise."""
    some = questions.take(np.arange(min(questions.histories.height, _RIVAL_ROWS)))
    return ndcg(Blend(signals, usual), some) >= _RIVAL * ndcg(Blend(signals, fitted), some)


def _hedged(signals: Signals, weights: Weights, rows: Rows) -> Weights:
    """Entries that were hidden at random lie closer to a row's others than its next picks will.
    So the usual weights, which reach wider, get a share, scaled to spread the best scores alike."""
    usual, some = signals.usual_weights(), rows.take(np.arange(min(rows.height, _SPREAD_ROWS)))
    fitted_spread, usual_spread = (_spread(Blend(signals, one), some) for one in (weights, usual))
    scale = _HEDGE * fitted_spread / usual_spread if usual_spread else 0.0
    return {name: (1 - _HEDGE) * weights[name] + scale * usual[name] for name in weights}


def _spread(blend: Blend, rows: Rows) -> float:
    """The standard deviation of a typical row's best scores."""
    best = np.ma.masked_invalid(blend.best(rows, 2 * _TOP, rows)[0])
    return float(np.median(best.std(axis=1).filled(0)))


def ndcg(blend: Blend, questions: Questions) -> float:
    """Of each row's first ten, out of the whole catalogue."""
    rows, answers = questions
    best, items = blend.best(rows, _TOP, None if blend.signals.repeats else rows)
    order = np.lexsort([items, -best])
    hits = _are_among(items, answers, blend.n_items) & (best > -np.inf)
    return float(np.mean(np.take_along_axis(hits, order, axis=1) @ _DISCOUNTS / _ideal(answers)))


def _ideal(answers: Rows) -> Array:
    return _DISCOUNTS.cumsum()[answers.lengths.clip(max=_TOP) - 1]


def _most_popular(signals: Signals) -> Array:
    n = _POPULAR_WITH_TIMES if signals.has_times else 0
    return np.argsort(-signals.prior(signals.newcomer_weights()), kind="stable")[:n]


def _candidates(blend: Blend, rows: Rows) -> Array:
    n = _CANDIDATES_WITH_TIMES if blend.signals.has_times else _CANDIDATES
    best, items = blend.best(rows, n, None if blend.signals.repeats else rows)
    return np.where(best > -np.inf, items, -1)


def _are_among(candidates: Array, rows: Rows, n_items: int) -> Array:
    cells = np.arange(len(candidates))[:, None] * n_items + candidates
    return np.isin(cells, rows.owners * n_items + rows.items) & (candidates >= 0)


def _sample(signals: Signals, questions: Questions, candidates: Array, names: list[str]) -> _Sample:
    """Only rows with an answer among their candidates bear on the loss."""
    n_items, candidates = len(signals.counts), np.sort(candidates, axis=1)
    is_absent = (candidates < 0) | (np.diff(candidates, axis=1, prepend=-1) == 0)
    if not signals.repeats:
        is_absent |= _are_among(candidates, questions.histories, n_items)
    order = np.argsort(is_absent, axis=1, kind="stable")[
        :, : max((~is_absent).sum(axis=1).max(), 1)
    ]
    candidates, is_absent = (np.take_along_axis(a, order, axis=1) for a in (candidates, is_absent))
    is_answer = _are_among(candidates, questions.answers, n_items) & ~is_absent
    useful = np.flatnonzero(is_answer.any(axis=1))
    most = FEATURE_CELLS // (candidates.shape[1] * len(names))
    useful = useful[np.unique(np.linspace(0, len(useful) - 1, min(most, len(useful))).astype(int))]
    features = np.empty((len(useful), candidates.shape[1], len(names)), np.float32)
    width = max(n_items, candidates.shape[1] * signals.v.shape[1])
    blends: dict[str, Blend] = {}
    for span in spans(len(useful), width, SCORE_CELLS // 4):
        rows = questions.histories.take(useful[span])
        found = _features(signals, rows, candidates[useful[span]].clip(0), names, blends)
        features[span] = np.stack(found, axis=-1)
    targets = is_answer[useful] / _ideal(questions.answers)[useful, None]
    return _Sample(features, is_absent[useful], targets.astype(np.float32))


def _features(
    signals: Signals, rows: Rows, candidates: Array, names: list[str], blends: dict[str, Blend]
) -> list[Array]:
    """Each named signal's score for the candidates."""
    found = {f"popular/{k}": logs[candidates] for k, logs in enumerate(signals.popularity)}
    factors, scales = signals.v[candidates], signals.history_scales[rows.items]
    for view, weighed in signals.views(rows).items():
        own = np.zeros((rows.height, signals.v.shape[1]), np.float32)
        kernels.project(rows.indptr, rows.items, weighed * scales, signals.v, own)
        for name, band in signals.bands.items():
            found[f"{name}/{view}"] = np.matmul(factors[:, :, band], own[:, band, None])[..., 0]
    for name in [name for name in names if name not in found]:
        blend = blends.get(name) or blends.setdefault(name, Blend(signals, {name: 1.0}))
        found[name] = np.take_along_axis(blend.scores(rows, False), candidates, axis=1)
    return [found[name] for name in names]


def _ridge(signals: Signals, answers: Rows) -> tuple[float, Weights]:
    """How hard the weights are pulled, in rows' worth of loss, and towards what.

    In one period, a few items' sudden rise or fall decides many answers at once, and any signal may
    fit that by chance. So the pull grows with the answers that name the same item, and it is
    towards the simple rules: what is popular now, and what the row has had.
    """
    usual = signals.usual_weights()
    if not signals.clock:
        return 1.0, usual
    simple = {name: weight for name, weight in usual.items() if name.startswith(("popular", "own"))}
    return float(np.bincount(answers.items)[answers.items].mean()), simple


def _fit(signals: Signals, questions: Questions, candidates: Array) -> Weights:
    from scipy.optimize import minimize

    usual, (ridge, towards) = signals.usual_weights(), _ridge(signals, questions.answers)
    names = list(usual)
    features, is_absent, targets = _sample(signals, questions, candidates, names)
    if not len(features):
        return usual
    features -= features[:, :1].copy()  # A softmax sees only differences within a row.
    features[is_absent] = 0
    flat = features.reshape(-1, len(names))
    # In units of its own spread, every signal takes the ridge alike.
    units = np.sqrt(np.einsum("ck,ck->k", flat, flat, dtype=np.float64) / len(flat))
    units[units < 1e-20] = 1
    flat /= units.astype(np.float32)
    centre = np.array([towards.get(name, 0.0) for name in names]) * units
    targets /= targets.sum() / len(targets)
    totals, absent = targets.sum(axis=1, keepdims=True), np.where(is_absent, np.float32(-1e30), 0)

    def loss(weights: Array) -> tuple[float, Array]:
        scores = (flat @ weights.astype(np.float32)).reshape(targets.shape) + absent
        scores -= scores.max(axis=1, keepdims=True)
        odds = np.exp(scores)
        sums = odds.sum(axis=1, keepdims=True)
        value = np.sum(totals * np.log(sums), dtype=float) - np.sum(targets * scores, dtype=float)
        gradient = (odds * (totals / sums) - targets).ravel() @ flat
        excess = weights - centre
        value, gradient = value + ridge / 2 * excess @ excess, gradient + ridge * excess
        return value / len(targets), gradient / len(targets)

    bounds = [(0 if name.startswith(_NEVER_NEGATIVE) else None, None) for name in names]
    options = {"maxiter": 100, "ftol": 1e-6, "maxcor": 30}
    found = minimize(loss, centre, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return dict(zip(names, (found.x / units).tolist(), strict=True))
