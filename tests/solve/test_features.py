"""Features in the penalty, against a convex solver, and how a fit chooses them."""

import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import oocimpute as oi
from oocimpute._job.validation import Validation
from oocimpute._ratings import search
from oocimpute._ratings.featured import Featured
from oocimpute._run import RunWriter
from oocimpute._store import layout, sample
from tests.solve.test_full_problem import row_and_col_ridges, skewed_ratings

PATTERN_WEIGHT, GIVEN_WEIGHT, KINDS = 0.05, 0.1, 3


def kinds(count):
    """One more id than the data has."""
    return pd.DataFrame({"kind": ["abc"[line % KINDS] for line in range(count + 1)]})


def dense_features(seen, pattern, has_kinds):
    """Of each side, centred, with a last row for the id that has no entries."""
    rows, cols = seen.sum(1)[:, None], seen.sum(0)[:, None]
    u, s, _ = np.linalg.svd(seen / rows**0.5 / cols.T**0.25, full_matrices=False)
    sides = []
    for own, given in zip((u * s, seen.T @ u / cols**0.5), has_kinds, strict=True):
        own = np.vstack([own, 0 * own[0]]) * np.sqrt(PATTERN_WEIGHT * len(own) / np.sum(own**2))
        one_hot = np.eye(KINDS)[np.arange(len(own)) % KINDS] * GIVEN_WEIGHT**0.5
        features = np.hstack([own * pattern, one_hot * given])
        sides.append(features - features[:-1].mean(axis=0))
    return sides


def convex_optimum(x, lam, ridges, features):
    """The cells have a last row and column, for ids with no entries."""
    seen, spreads, offsets, penalty = ~np.isnan(x), [], [], 0
    for counts, f, ridge in zip((seen.sum(1), seen.sum(0)), features, ridges, strict=True):
        own, weights = np.eye(len(f), len(counts)), (counts / counts.mean()) ** 0.5
        # The least factor that gives these lines, and what it then gives the one more.
        lifted = np.hstack([own / weights**0.5, f])
        spreads.append(lifted @ np.linalg.svd(lifted[:-1], full_matrices=False)[2].T)
        parts = cp.Variable((lifted.shape[1], 1))
        offsets.append(np.hstack([own, f]) @ parts)
        penalty += ridge / 2 * cp.sum_squares(parts)
    z, shape = cp.Variable(x.shape), (len(x) + 1, x.shape[1] + 1)
    cells = spreads[0] @ z @ spreads[1].T + cp.Variable()
    cells += offsets[0] @ np.ones((1, shape[1])) + np.ones((shape[0], 1)) @ offsets[1].T
    loss = cp.sum_squares(cp.multiply(seen, np.nan_to_num(x) - cells[:-1, :-1])) / 2
    problem = cp.Problem(cp.Minimize(loss + lam * cp.normNuc(z) + penalty))
    return problem.solve(cp.CLARABEL), cells.value


def fitted(x, pattern, has_kinds, **keywords):
    rows, cols = (kinds(n) if has else None for n, has in zip(x.shape, has_kinds, strict=True))
    given = {"pattern": pattern, "row_features": rows, "col_features": cols}
    return oi.fit(x, lams=[1.5], validation=0, clip=False, **given, **keywords).best


def ratings_with_light_lines(shape):
    x = skewed_ratings((14, 9), seed=0)
    x[:5, 3:] = np.nan
    return x if shape == "tall" else x.T.copy()


@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize(
    ("pattern", "has_kinds"),
    [(True, (False, False)), (False, (True, False)), (False, (False, True)), (True, (True, True))],
)
def test_matches_a_convex_solver(shape, pattern, has_kinds, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 5)
    x = ratings_with_light_lines(shape)
    model = fitted(x, pattern, has_kinds, tol=1e-7)
    features = dense_features(~np.isnan(x), pattern, has_kinds)
    optimum, cells = convex_optimum(x, 1.5, row_and_col_ridges(model), features)
    assert model.converged and model.objective == pytest.approx(optimum, rel=1e-6)
    # With the pattern, an id without entries has features that the problem does not give.
    rows, cols = x.shape if pattern else np.add(x.shape, has_kinds)
    assert model.to_dask().compute()[:rows, :cols] == pytest.approx(cells[:rows, :cols], abs=2e-3)


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.usefixtures("slack")
def test_the_gap_of_an_unfinished_fit_bounds_its_excess(shape):
    x, both = ratings_with_light_lines(shape), (True, True)
    models = [fitted(x, True, both, max_passes=passes) for passes in (1, 8, 15, 30, 45)]
    features = dense_features(~np.isnan(x), True, both)
    optimum, _ = convex_optimum(x, 1.5, row_and_col_ridges(models[0]), features)
    excesses = [1 - optimum / model.objective for model in models]
    assert excesses[0] > 0.01 and min(excesses) > -1e-7
    assert all(excess <= model.gap + 1e-7 for excess, model in zip(excesses, models, strict=True))


@pytest.mark.parametrize("shape", [(90, 50), (50, 90)])
def test_folding_in_a_training_row_gives_its_fitted_values(shape, tmp_path):
    x, cols = skewed_ratings(shape, seed=2) * 1e3, np.arange(shape[1])
    given = {"lams": [2e3], "pattern": True, "col_features": kinds(shape[1] - 1), "tol": 1e-8}
    oi.fit(x, tmp_path / "run", **given).best.save(tmp_path / "m")
    model = oi.load_model(tmp_path / "m")
    assert model.rank > 0
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert copy.fold_in(cols, x[3]) == pytest.approx(model.predict(3, cols), abs=0.1)


def chosen_by_taste(seed, informative=True, users=900):
    """Two groups of users, who each pick mostly from the items that they like."""
    rng = np.random.default_rng(seed)
    likes = np.outer(rng.choice([-1, 1], users), rng.choice([-1, 1], 200))
    x = 3 + 0.5 * likes + rng.normal(size=likes.shape)
    chance = np.where(likes > 0, 0.06, 0.015) if informative else 0.04
    return np.where(rng.random(x.shape) < chance, x, np.nan), 3 + 0.5 * likes


def weights_of(model):
    return model.__wrapped__.solution.problem.features


def test_validation_takes_the_pattern_only_where_it_helps():
    x, truth = chosen_by_taste(0)
    errors = [np.std(oi.fit(x, pattern=p).best.to_dask().compute() - truth) for p in (None, False)]
    assert errors[0] < 0.9 * errors[1]
    x, _ = chosen_by_taste(0, informative=False)
    assert weights_of(oi.fit(x).best) is None
    assert weights_of(oi.fit(x, pattern=True).best).pattern > 0


@pytest.mark.parametrize("informative", [True, False])
def test_a_glimpse_spares_the_whole_store_the_trial_of_a_useless_pattern(informative, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 400)
    monkeypatch.setattr(sample, "_GLIMPSE_ENTRIES", 0)
    monkeypatch.setattr(search, "_FEW_A_SHORT_LINE", np.inf)
    trials, choose = [], Featured.choose
    monkeypatch.setattr(Featured, "choose", lambda *a: trials.append(a) or choose(*a))
    x = chosen_by_taste(0, informative, users=7200)[0]
    assert (weights_of(oi.fit(x).best) is not None) == informative == bool(trials)


def test_a_new_item_is_predicted_as_those_of_its_kind_though_the_pattern_explains_them():
    x, truth = chosen_by_taste(3)
    items = pd.DataFrame({"kind": np.where(truth[0] > 3, "one", "other")})
    model = oi.fit(x[:, :180], pattern=True, col_features=items).best
    errors = (model.to_dask().compute() - truth) ** 2
    assert errors[:, 180:].mean() < 0.75 * np.var(truth)


def test_named_lambdas_or_no_validation_leave_the_pattern_out_but_an_update_keeps_it():
    x, _ = chosen_by_taste(1)
    assert weights_of(oi.fit(x, lams=[3]).best) is weights_of(oi.fit(x, validation=0).best) is None
    best = oi.fit(x).best
    update = oi.fit(x, warm_start=best).best
    assert weights_of(update) == weights_of(best) is not None and update.lam == best.lam
    assert update.objective == pytest.approx(best.objective, rel=2e-3)


@pytest.mark.parametrize("stop_at", ["-features", "best"])
def test_a_fit_with_the_pattern_resumes(stop_at, tmp_path):
    x, save = chosen_by_taste(2)[0], RunWriter.save

    def stop_before(writer, key, solution, then):
        if key.endswith(stop_at):
            raise KeyboardInterrupt
        return save(writer, key, solution, then)

    with mock.patch.object(RunWriter, "save", stop_before), pytest.raises(KeyboardInterrupt):
        oi.fit(x, tmp_path / "run")
    resumed, whole = oi.fit(x, tmp_path / "run"), oi.fit(x)
    assert all(weights_of(model) for model in resumed)
    assert resumed[0].lam == whole[0].lam and resumed.best.lam in [model.lam for model in resumed]
    assert oi.fit(x, tmp_path / "run").best.objective == resumed.best.objective


def test_a_trial_that_misleads_is_undone(monkeypatch):
    monkeypatch.setattr(Validation, "is_better", lambda *models: True)
    x, _ = chosen_by_taste(0, informative=False)
    run = oi.fit(x)
    assert [weights_of(model) for model in (*run, run.best)] == [None] * (len(run) + 1)
    assert run.best.lam == oi.fit(x, pattern=False).best.lam
