"""What a fit chooses by itself, and the keywords that steer it."""

import shutil

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import oocimpute as oi
from oocimpute._base.budget import parse_memory, usable_cores
from oocimpute._engine import passes, schedulers, shelves
from oocimpute._engine.schedulers import Threads
from oocimpute._engine.visits import SolveRows
from oocimpute._job import memory
from oocimpute._store import layout
from tests import dense
from tests.dense import T, completed

X = dense.low_rank_with_holes((150, 100), 4, seed=0, observed=0.3, noise=1) + 3


def triples(x):
    rows, cols = np.nonzero(~np.isnan(x))
    return rows, cols, x[rows, cols]


def rmse(model, rows, cols, values):
    return np.sqrt(np.mean((model.predict(rows, cols) - values) ** 2))


@pytest.mark.filterwarnings("ignore:.*unknown id")
@pytest.mark.parametrize(
    ("name", "header", "bound"),
    [("ml-latest-small/ratings.csv", 1, 0.840), ("movietweetings/ratings-100K.dat", 0, 1.532)],
)
def test_default_accuracy_on_real_ratings(name, header, bound, data_dir, tmp_path):
    lines = (data_dir / name).read_text().replace("::", ",").splitlines()[header:]
    rows, cols, values, _ = zip(*(line.split(",") for line in lines[9::10]), strict=True)
    del lines[9::10]
    (tmp_path / "train.csv").write_text("\n".join(lines))
    assert rmse(oi.fit(tmp_path / "train.csv").best, rows, cols, np.array(values, float)) <= bound


def test_the_path_stops_after_the_turn_and_the_best_is_refitted():
    run = oi.fit(X, reweight=False)
    errors = [row["validation_rmse"] for row in run.summary()]
    best = int(np.argmin(errors))
    assert run[0].rank == 0 and best < len(run) - 1 <= best + 3
    assert run.best.lam == run[best].lam
    assert rmse(run.best, *triples(X)) < rmse(run[best], *triples(X))


def test_the_users_own_entries_choose_the_best():
    hidden = np.random.default_rng(0).random(X.shape) < 0.1
    held = triples(np.where(hidden, X, np.nan))
    run = oi.fit(np.where(hidden, np.nan, X), validation=[held])
    errors = [rmse(model, *held) for model in run]
    assert [row["validation_rmse"] for row in run.summary()] == pytest.approx(errors)
    assert rmse(run.best, *held) == min(errors)


def test_predictions_are_clipped_unless_that_is_switched_off():
    x = np.clip(X, 1, 5)
    clipped, free = (
        oi.fit(x, lams=[2], clip=clip).best.to_dask().compute() for clip in (True, False)
    )
    assert free.max() > 5 and clipped == pytest.approx(free.clip(1, 5))


def test_scaling_makes_the_units_of_columns_irrelevant():
    x = X.copy()
    x[:, 0] = np.where(np.isnan(x[:, 0]), np.nan, 7)
    units, origins = 10.0 ** np.linspace(-4, 4, 100), np.linspace(0, 1000, 100)
    plain, mixed = (
        oi.fit(table, scale=True, clip=False).best.to_dask().compute()
        for table in (x, x * units + origins)
    )
    assert (mixed - origins) / units == pytest.approx(plain, abs=1e-3)
    assert plain[:, 0] == pytest.approx(7, abs=1e-12)


def test_a_new_value_in_a_constant_column_does_not_sway_the_others():
    x = X.copy()
    x[:, 0] = 7
    model = oi.fit(x, lams=[8], scale=True, clip=False).best
    usual, odd = (model.fold_in([0, 1, 2], [first, 3, 4]) for first in (7, 9))
    assert odd == pytest.approx(usual)


@pytest.mark.parametrize("x", [T, T[:1], np.array([[4.0]]), np.full((30, 30), 2.0)])
def test_tiny_or_constant_input_gets_a_sensible_model(x):
    model = oi.fit(x).best
    assert model.converged and rmse(model, *triples(x)) <= np.nanstd(x) + 1e-9


@pytest.mark.parametrize("fit", [oi.soft_impute, oi.fit])
def test_a_warm_start_is_matched_by_id_even_when_the_sides_swap(fit):
    rows, cols, values = triples(dense.low_rank_with_holes((101, 100), 4, seed=0, noise=1))
    old = (rows > 2) & (np.arange(len(rows)) % 100 > 0)
    earlier = fit([(rows[old], cols[old], values[old])], lams=[5], validation=0).best
    cold, warm = (
        fit([(rows, cols, values)], lams=[5], validation=0, tol=1e-3, warm_start=start).summary()[0]
        for start in (None, earlier)
    )
    assert warm["objective"] == pytest.approx(cold["objective"], rel=1e-3)
    assert warm["passes"] < cold["passes"]


def test_a_warm_start_alone_keeps_lambda():
    earlier = oi.fit(X[:140])
    [model] = oi.fit(X, warm_start=earlier)
    assert model.lam == earlier.best.lam and len(model.row_ids) == 150


def test_a_warm_start_from_another_problem_does_not_set_lambda():
    run = oi.fit(X, warm_start=oi.soft_impute(X, lams=[100]))
    assert run.best.lam == pytest.approx(oi.fit(X).best.lam, rel=1e-2)


def test_a_warm_start_above_max_rank_is_cut_down():
    earlier = oi.soft_impute(X, lams=[8])
    with pytest.warns(oi.OocImputeWarning, match="holds the rank down") as caught:
        model = oi.soft_impute(X, lams=[8], max_rank=2, warm_start=earlier).best
    assert len(caught) == 1 and model.rank == 2 and model.converged


@pytest.mark.parametrize(
    ("validation", "message"), [(1e-9, "holds out no entry"), ([(["a"], [0], [1.0])], "no row id")]
)
def test_validation_that_cannot_choose_is_refused(validation, message):
    with pytest.raises(oi.OocImputeError, match=message):
        oi.fit(X, validation=validation)


def test_overlapping_fits_give_the_callers_blas_limit_back():
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        first, second = (schedulers.open_scheduler(None, 1) for _ in range(2))
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threadpool_info() != before
        second.__exit__(None, None, None)
        assert threadpool_info() == before


def test_results_repeat_and_do_not_depend_on_where_the_tall_factor_is(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 40)
    in_memory = oi.fit(X, lams=[8], threads=2).best
    monkeypatch.setattr(memory, "_USUAL_TALL_BYTES", 0)
    monkeypatch.setattr(memory, "KEPT_BYTES", 0)
    monkeypatch.delattr(shelves.InMemory, "write")
    np.testing.assert_array_equal(
        completed(oi.fit(X, lams=[8], threads=2).best), completed(in_memory)
    )


def test_too_small_a_budget_names_one_that_does(tmp_path):
    store = oi.ingest(X)
    with pytest.raises(oi.OocImputeError, match="needs at least") as refusal:
        oi.soft_impute(store, tmp_path / "run", lams=[20], memory="100MB")
    assert not (tmp_path / "run").exists()
    enough = str(refusal.value).split("at least ")[1].split(";")[0]
    assert oi.soft_impute(store, lams=[20], memory=enough).best.converged


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_threads_get_the_room_that_a_small_model_leaves(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 40)
    store, tasks, map_reduce = oi.ingest(X), [], Threads.map_reduce

    def counting(scheduler, work, job, shares, *more):
        if isinstance(getattr(job, "visit", None), SolveRows):
            tasks.append(len(shares))
        return map_reduce(scheduler, work, job, shares, *more)

    monkeypatch.setattr(Threads, "map_reduce", counting)
    for_one_task = sum(memory.solver_needs(store.__wrapped__, 30))
    oi.fit(store, lams=[8], max_rank=30, memory=for_one_task, threads=2)
    assert (tasks[0], tasks[-1]) == (2, 1)  # the offsets alone, and then the whole model


def test_the_budget_counts_the_text_of_the_ids():
    def needed(width):
        rows = [f"{row:u>{width}}" for row in range(2000)]
        store = oi.ingest((rows, np.arange(2000) % 2, np.ones(2000)))
        with pytest.raises(oi.OocImputeError, match="needs at least") as refusal:
            oi.soft_impute(store, lams=[20], memory="100MB")
        return parse_memory(str(refusal.value).split("at least ")[1].split(";")[0])

    assert needed(4000) - needed(10) == pytest.approx(2000 * 4000, abs=1.1e6)


def test_a_nearly_full_disk_draws_a_warning(monkeypatch):
    store, usage = oi.ingest(X), shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000))
    with pytest.warns(oi.OocImputeWarning, match="only 1kB free") as warnings:
        oi.soft_impute(store, lams=[20])
    assert warnings[0].filename == __file__


def test_one_thread_means_one_and_the_callers_limits_return(monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    import scipy.linalg  # noqa: F401 (it brings a second BLAS)

    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 1)
    seen, visit_share = set(), passes._visit_share

    def watched(job, numbers):
        seen.update((threads, len(numbers)) for threads in blas_threads())
        return visit_share(job, numbers)

    monkeypatch.setattr(passes, "_visit_share", watched)
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        oi.soft_impute(T, lams=[8], threads=1)
        assert seen == {(1, 4)} and blas_threads() == before and 2 in before


@pytest.mark.parametrize(
    "wrong",
    [
        {"lams": [0]},
        {"lams": []},
        {"lams": [np.nan]},
        {"lams": "3"},
        {"max_rank": 0},
        {"tol": -1},
        {"threads": 1.5},
        {"validation": 1.0},
        {"gamma": 0.5},
        {"delta": 1, "lams": [1]},
        {"warm_start": 3},
        {"memory": "lots"},
        {"scheduler": 3},
    ],
    ids=str,
)
def test_a_wrong_keyword_is_named_and_leaves_nothing(wrong, tmp_path):
    with pytest.raises(oi.OocImputeError, match=next(iter(wrong))):
        oi.soft_impute(T, tmp_path / "run", **wrong)
    assert not (tmp_path / "run").exists()


def test_a_column_that_lacks_its_lowest_row_is_not_centred_too_high():
    marks = np.add.outer([90.0, 60, 75, 95, 50, 82, 68, 40], [0, 1, -1, 2])
    marks += np.random.default_rng(0).normal(0, 0.5, marks.shape)
    marks[7, 3] = marks[3, 0] = np.nan
    model = oi.fit(marks, scale=True, clip=False).best
    assert model.predict([7, 3], [3, 0]) == pytest.approx([42, 95], abs=7)


def test_an_array_of_entries_draws_a_warning():
    with pytest.warns(oi.OocImputeWarning, match="format='triples'"):
        oi.ingest(np.column_stack(triples(X)))


def test_exactly_low_rank_data_gets_its_rank_and_converges():
    x = dense.low_rank_with_holes((60, 12), 2, seed=0, observed=0.85, noise=0)
    assert oi.soft_impute(x, lams=[1e-3], tol=1e-6).best.rank == 2
    assert oi.hard_impute(x, ranks=[5]).best.converged
