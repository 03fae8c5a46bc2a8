import numpy as np
import pandas as pd
import pytest

import oocimpute as oi
from oocimpute._job.warm import carried_over
from tests.handmade import random_solution
from tests.ranking.planted import planted

X = planted(40, 20)


@pytest.mark.parametrize(("shape", "ridges"), [((9, 6), (2, 3)), ((6, 9), (3, 2))])
def test_the_ridges_follow_their_sides(shape, ridges):
    store = oi.ingest(np.ones((6, 4)))
    solution = random_solution(store, 2, seed=0)  # The rows' ridge is 2, and the columns' 3.
    model = oi.Model(solution, store.__wrapped__.axes).__wrapped__
    problem = carried_over(model, oi.ingest(np.ones(shape)).__wrapped__.axes, 2).problem
    assert (problem.long_ridge, problem.short_ridge) == ridges


@pytest.mark.parametrize("fit", [oi.fit, oi.soft_impute, oi.hard_impute])
def test_a_ranking_model_starts_no_model_of_ratings(fit, tmp_path):
    with pytest.raises(oi.SettingError, match=r"is a ranking model.*use fit_ranking\(\)"):
        fit(X, tmp_path / "run", warm_start=oi.fit_ranking(X, validation=0))
    assert not (tmp_path / "run").exists()


def test_lost_features_and_lost_rows_are_told():
    groups = pd.DataFrame({"group": list("abcde") * 4})
    earlier = oi.fit(X, col_features=groups, lams=[3], validation=0)
    with pytest.warns(oi.OocImputeWarning, match="as col_features= again"):
        oi.fit(X, warm_start=earlier, lams=[3], validation=0)
    with pytest.warns(oi.OocImputeWarning, match="the warm start had 35") as caught:
        oi.soft_impute(X[:15], warm_start=earlier, lams=[3])
    assert len(caught) == 1  # It takes no features, so it is not told to give them.


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@pytest.mark.parametrize("fit", [oi.fit, oi.fit_ranking])
def test_settings_are_chosen_again_once_small_steps_add_up(fit):
    x = planted()
    cells = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(x))).T
    model, found = None, []
    for size in 600, 680, 750, 760, 900:
        rows, cols = cells[:, :size]
        run = fit([(rows, cols, x[rows, cols])], warm_start=model)
        model, has_searched = run.best, any(record["best"] for record in run.summary())
        found.append((model.__wrapped__.report.chosen_at, has_searched))
    assert found == [(600, True), (600, False), (600, False), (760, True), (760, False)]


def test_an_update_that_began_without_a_search_resumes_without_one(tmp_path):
    earlier = oi.fit(X[:25])
    lam = oi.fit(X, tmp_path, warm_start=earlier, validation=0).best.lam
    assert oi.fit(X, tmp_path, warm_start=earlier).best.lam == lam == earlier.best.lam
