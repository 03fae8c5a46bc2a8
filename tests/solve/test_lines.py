"""Light lines are solved afresh in each pass and the others are stored: each kind, and both."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._model import stored
from oocimpute._solution import STORED
from oocimpute._solve import Solver, certificate
from oocimpute._solve.iterate import LIGHT
from oocimpute._store import layout
from tests import dense
from tests.convex import convex_optimum, row_and_col_ridges

pytestmark = pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")

COUNTS = {"light": (1, LIGHT), "stored": (LIGHT + 1, 8), "mixed": (1, 8)}
KINDS = pytest.mark.parametrize("kind", COUNTS)


def ratings(kind, height, width, seed):
    """Rows take each count of entries in turn, and no column is empty."""
    rng, (least, most) = np.random.default_rng(seed), COUNTS[kind]
    x = 3 + dense.low_rank_with_holes((height, width), 2, seed, observed=1)
    lots = rng.random(x.shape)
    lots[range(height), np.arange(height) % width] = -1
    counts = np.resize(np.arange(least, most + 1), height)
    return np.where(lots.argsort(axis=1).argsort(axis=1) < counts[:, None], x, np.nan)


@pytest.fixture(autouse=True)
def takes_the_route_that_is_meant(request, monkeypatch):
    solve, found = Solver.solve, set()

    def watched(*arguments):
        solution = solve(*arguments)
        found.update((solution.long.lengths == STORED).tolist())
        return solution

    monkeypatch.setattr(Solver, "solve", watched)
    monkeypatch.setattr(certificate, "FEW_ENTRIES", 0)
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 11)
    yield
    kind = request.node.callspec.params["kind"]
    assert found == {"light": {False}, "stored": {True}, "mixed": {False, True}}[kind]


@KINDS
@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(20, 60), st.integers(8, 19)),
    share=st.sampled_from([0.1, 0.3, 0.7]),
    dtype=st.sampled_from(["float32", "float64"]),
    tol=st.sampled_from([1e-1, 1e-2, 1e-4]),
    is_wide=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_the_plain_problem_has_a_valid_gap(kind, shape, share, dtype, tol, is_wide, seed):
    x = ratings(kind, *shape, seed).astype(dtype)
    x = x.T if is_wide else x
    exact, rounding = x.astype(float), dense.rounding(dtype)
    lam = share * np.linalg.norm(np.nan_to_num(exact), 2)
    [model] = oi.soft_impute(x, lams=[lam], tol=tol)
    u, d, v = dense.soft_impute(exact, lam, tol=1e-7)
    z = dense.completed(model)
    reached, optimum = dense.objective(exact, z, lam), dense.objective(exact, u * d @ v.T, lam)
    assert model.converged and model.gap <= tol
    assert model.objective == pytest.approx(reached, rel=rounding)
    assert 1 - optimum / reached <= model.gap + rounding
    assert dense.gap(exact, z, lam) <= 1.001 * model.gap + rounding


@KINDS
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("terms", [{}, {"alpha": 1.0, "row_offsets": False}], ids=str)
def test_the_full_problem_has_a_valid_gap_all_the_way_to_its_optimum(kind, is_wide, terms):
    x = ratings(kind, 20, 8, seed=1)
    x, seen = (x.T, ~np.isnan(x.T)) if is_wide else (x, ~np.isnan(x))
    stops = [{"max_passes": 1}, {"max_passes": 15}, {"tol": 0.03}, {"tol": 1e-7}]
    models = [oi.fit(x, lams=[1], validation=0, clip=False, **terms, **s).best for s in stops]
    last, alpha = models[-1], terms.get("alpha", 0.5)
    optimum, cells = convex_optimum(x, 1, True, *row_and_col_ridges(last), alpha)
    assert models[0].objective > 1.01 * optimum
    assert all(-1e-7 <= 1 - optimum / model.objective <= model.gap + 1e-7 for model in models)
    assert last.converged and last.objective == pytest.approx(optimum, rel=1e-6)
    assert last.to_dask().compute()[seen] == pytest.approx(cells[seen], abs=2e-3)


@KINDS
def test_a_model_that_is_stored_sparsely_is_the_same_and_resumes(kind, tmp_path, monkeypatch):
    x, keywords = ratings(kind, 60, 12, seed=2), {"validation": 0, "tol": 1e-6}
    plain = oi.fit(x, lams=[2, 1], **keywords)
    monkeypatch.setattr(stored, "_WORTHWHILE_SAVING", -np.inf)
    monkeypatch.setattr(stored, "_LOADED_BYTES", 0)
    oi.fit(x, tmp_path / "run", lams=[2], **keywords)
    sparse = oi.fit(x, tmp_path / "run", lams=[2, 1], **keywords)
    assert "light/lengths" in sparse[0].__wrapped__.source.group and sparse[0].rank
    assert sparse[0].u == pytest.approx(plain[0].u, abs=1e-12)
    assert sparse[1].objective == pytest.approx(plain[1].objective, rel=1e-6)
