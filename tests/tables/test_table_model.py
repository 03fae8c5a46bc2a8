"""The table model's parts, against SciPy and dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from scipy.stats import multivariate_t
from sklearn.decomposition import FactorAnalysis

import oocimpute as oi
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes
from oocimpute._engine.schedulers import open_scheduler
from oocimpute._solution import Problem
from oocimpute._store import layout
from oocimpute._tables import fitting, folds, selection
from oocimpute._tables.columns import Columns, sample_rows
from oocimpute._tables.conditioning import TAIL
from oocimpute._tables.ensemble import Ensemble, Member, SumMoments
from oocimpute._tables.filler import ByEnsemble, ByLowRank
from oocimpute._tables.fitting import fit_table
from oocimpute._tables.mixture import Mixture, Moments, Recipe, factored
from oocimpute._tables.scales import Fences, Scale
from oocimpute._tables.settings import Settings
from oocimpute._tables.simplex import least_on_simplex

WIDE = Settings.of(format="wide")
SEEDS = st.integers(0, 10**6)


def quick(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None)


def low_rank(shape, rank, noise, seed=0, hidden=0.2):
    random = np.random.default_rng(seed)
    whole = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    whole += noise * random.normal(size=shape)
    return whole, np.where(random.random(shape) < hidden, np.nan, whole)


@quick(30)
@given(SEEDS, st.integers(1, 3), st.integers(2, 9))
def test_conditioning_agrees_with_the_partitioned_covariance(seed, groups, width):
    random = np.random.default_rng(seed)
    roots, means = random.normal(size=(groups, width, width + 3)), random.random((groups, width))
    covariances, sizes = roots @ roots.mT, random.uniform(1, 2, groups)
    row, hole = random.normal(size=width), random.permutation(width) < random.integers(1, width)
    mixture, seen = Mixture(Recipe(1, groups), sizes, means, covariances), ~hole
    rows, moments = np.where(hole, np.nan, row)[None], Moments.zeros(groups, width)
    found = mixture.holes(rows)
    mixture.add_moments(rows, moments)

    parts = zip(means, covariances, strict=True)
    heights = [multivariate_t(m[seen], c[seen][:, seen], TAIL).pdf(row[seen]) for m, c in parts]
    shares = sizes * heights / (sizes @ heights)
    assert found.shares[:, 0] == pytest.approx(shares)
    k = shares.argmax()
    covariance, deviation = covariances[k], row - means[k]
    inverse = np.linalg.inv(covariance[seen][:, seen])
    slopes = covariance[hole][:, seen] @ inverse
    deviation[hole] = slopes @ deviation[seen]
    rest = covariance[hole][:, hole] - slopes @ covariance[seen][:, hole]
    trust = (TAIL + seen.sum()) / (TAIL + deviation[seen] @ inverse @ deviation[seen])
    assert found.means[k] == pytest.approx((means[k] + deviation)[hole])
    assert found.variances[k] == pytest.approx(np.diag(rest) / trust)
    scatter = trust * np.outer(deviation, deviation)
    scatter[np.ix_(hole, hole)] += rest
    assert np.tril(moments.scatters[k]) == pytest.approx(np.tril(shares[k] * scatter))


def test_em_finds_the_law_that_the_rows_were_drawn_from():
    mean, shape = np.array([1.0, -1, 0]), np.array([[2, 1.2, 0], [1.2, 1, -0.3], [0, -0.3, 1]])
    rows = multivariate_t(mean, shape, TAIL, seed=0).rvs(10_000)
    rows[np.random.default_rng(0).random(rows.shape) < 0.3] = np.nan
    fitted = Mixture.independent(3).fitted(rows, 20)
    assert fitted.means[0] == pytest.approx(mean, abs=0.05)
    assert np.linalg.inv(fitted._precisions[0]) == pytest.approx(shape, abs=0.07)


def test_the_factor_model_is_scikit_learns():
    rows = low_rank((300, 7), 2, np.linspace(0.5, 1.5, 7))[0]
    covariance, noise = np.cov(rows.T, bias=True), np.ones(7)
    for _ in range(100):
        found, noise = factored(covariance, 2, noise)
    peer = FactorAnalysis(2, tol=1e-8, svd_method="lapack").fit(rows).get_covariance()
    assert found == pytest.approx(peer, abs=0.005)


def test_a_table_beyond_the_sample_is_fitted_by_passes_over_its_blocks(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 256)
    monkeypatch.setattr(folds, "_SAMPLED_ROWS", 100)
    monkeypatch.setattr(folds, "_SAMPLED_CELLS", 0)
    whole, holed = low_rank((2000, 9), 1, 0.1)
    holed[:, 0], holed[:, 4], holed[20:, 8] = np.nan, 7, np.nan
    filler, store = fit_table(holed, WIDE), oi.ingest(holed).__wrapped__
    fills = filler.fill(holed)
    errors = fills.values - whole[fills.rows, fills.cols]
    assert np.sqrt(np.mean(errors[fills.cols > 0] ** 2)) < 0.2

    sample = sample_rows(store, filler.columns, 100, 0)
    assert len(sample) < 400 and np.isfinite(sample[:, 8]).sum() == filler.columns.counts[8]
    ensemble, varying = filler.guesser.ensemble, filler.columns.varying
    with open_scheduler(None, 2) as scheduler:
        passes = Passes(Entries(store.blocks, Problem(), False), scheduler)
        streamed = passes.run(SumMoments(ensemble, 8, varying - 1))
    ensemble.add_moments(holed[:, varying], at_once := ensemble.zeros())
    assert len(store.blocks) > 2
    assert streamed.scatters == pytest.approx(at_once.scatters)


@pytest.mark.parametrize(("shape", "model"), [((25, 40), ByEnsemble), ((25, 500), ByLowRank)])
def test_more_columns_than_rows(shape, model):
    whole, holed = low_rank(shape, 2, 0.1)
    filler = fit_table(holed, WIDE).for_new_rows()
    fills = filler.fill(holed)
    assert isinstance(filler.guesser, model)
    assert np.sqrt(np.mean((fills.values - whole[fills.rows, fills.cols]) ** 2)) < 0.3


def test_validation_takes_the_low_rank_fit_where_that_is_better(monkeypatch):
    monkeypatch.setattr(Mixture, "updated", lambda self, moments: self)  # It learns nothing.
    monkeypatch.setattr(selection, "_SEVERAL", ())
    assert isinstance(fit_table(low_rank((200, 8), 1, 0.1)[1], WIDE).guesser, ByLowRank)


@quick(30)
@given(SEEDS, st.integers(0, 6), st.sampled_from(["float32", "float64"]))
def test_columns_know_their_range_and_decimals(seed, decimals, dtype):
    cells = low_rank((12, 3), 1, 1, seed)[1].clip(-9, 9).round(decimals)
    cells[0] = 10.0**-decimals
    columns = Columns.of(oi.ingest(cells, dtype=dtype).__wrapped__)
    ends = np.array([np.nanmin(cells, axis=0), np.nanmax(cells, axis=0)])
    assert columns.ends == pytest.approx(ends)
    assert (columns.ties == (cells == ends[:, None]).sum(axis=1)).all()
    assert (columns.decimals == decimals).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@quick(12)
@given(SEEDS, st.integers(1, 12), st.integers(1, 5), st.sampled_from([1e-100, 1, 1e100]))
def test_any_small_table_gets_fills_within_its_columns(seed, height, width, unit):
    random = np.random.default_rng(seed)
    cells = np.rint(random.lognormal(0, random.uniform(0, 4, width), (height, width))) * unit
    cells[random.random(cells.shape) < 0.4] = np.nan
    cells[0, 0] = unit
    filler = fit_table(cells, WIDE).for_new_rows()
    fills = filler.fill(cells)
    low, high = filler.interval(fills, 0.9)
    assert ((low >= 0) & (low <= fills.values) & (fills.values <= high) & (high < np.inf)).all()
    ends = filler.columns.ends[:, fills.cols]
    assert ((ends[0] <= fills.values) & (fills.values <= ends[1])).all()


def independent(weight, mean, scale):
    return Member(
        weight, scale, Mixture(Recipe(1), np.ones(1), np.array([[0, mean]]), np.eye(2)[None])
    )


def test_members_that_disagree_widen_the_deviation():
    """The law of total variance, for two members whose own variance is known."""
    plain = Scale(np.ones(2), np.zeros(2), np.zeros(2), np.ones(2), np.full(2, -50), np.full(2, 50))
    members = [independent(0.25, -3.0, plain), independent(0.75, 1.0, plain)]
    ensemble = Ensemble(Fences(np.zeros(2), np.full(2, np.inf)), members)
    [mean], [deviation] = ensemble.predict(np.array([[2.0, np.nan]]))
    own = (TAIL + 2.0**2) / (TAIL + 1)
    assert mean == pytest.approx(0, abs=1e-12)
    assert deviation**2 == pytest.approx(own + 0.25 * 3**2 + 0.75 * 1**2)


def test_a_setting_of_precision_does_not_change_the_model():
    holed = low_rank((40, 4), 1, 0.3)[1]
    precise = Settings.of(format="wide", tol=1e-3, max_passes=500)
    usual, given = (fit_table(holed, one).fill(holed).values for one in (WIDE, precise))
    assert (usual == given).all()
    with pytest.raises(oi.SettingError, match="tol"):
        Settings.of(tol=2)


def test_the_table_model_resumes_from_its_last_pass(tmp_path, monkeypatch):
    holed, refined, steps = np.exp(low_rank((60, 4), 1, 0.3)[1]), fitting._refined, []

    def refine_once_and_stop(*arguments):
        steps.append(arguments)
        if len(steps) == 2:
            raise KeyboardInterrupt
        return refined(*arguments)

    expected = oi.complete(holed)
    monkeypatch.setattr(fitting, "_refined", refine_once_and_stop)
    with pytest.raises(KeyboardInterrupt):
        oi.complete(holed, tmp_path / "out.npy")
    monkeypatch.delattr(fitting, "Selection")
    assert (oi.complete(holed, tmp_path / "out.npy") == expected).all()
    assert len(steps) == 4 and [path.name for path in tmp_path.iterdir()] == ["out.npy"]


@quick(50)
@given(SEEDS, st.integers(1, 26))
def test_the_members_weights_are_scipys(seed, members):
    random = np.random.default_rng(seed)
    errors = random.normal(size=(members, 3)) @ random.normal(size=(3, 40)) + random.normal(size=40)
    errors += 0.1 * random.normal(size=errors.shape)
    # A last equation, which asks for a sum of 1, changes only the solution's length.
    peer = nnls(np.vstack([errors.T, np.ones(members)]), np.append(np.zeros(40), 1))[0]
    found = least_on_simplex(errors @ errors.T)
    assert found == pytest.approx(peer / peer.sum(), abs=1e-7)


def test_a_constant_column_does_not_shift_the_others_errors():
    noise = np.random.default_rng(0).normal(size=(100, 2)) * [1, 1000]
    errors = fit_table(np.column_stack([np.full(100, 7), noise]), WIDE).calibration.errors[0]
    assert np.isnan(errors[0]) and errors[1:] == pytest.approx([1, 1000], rel=0.25)


@pytest.mark.parametrize("shape", [(40, 3), (3, 40)])
def test_columns_are_the_same_in_whatever_pieces_they_are_read(monkeypatch, shape):
    monkeypatch.setattr("oocimpute._tables.columns._CELLS_AT_ONCE", 6)
    cells = low_rank(shape, 1, 1)[1].round()
    cells[0] = np.nan_to_num(cells[0])
    columns = Columns.of(oi.ingest(cells, format="wide").__wrapped__)
    ends = np.array([np.nanmin(cells, axis=0), np.nanmax(cells, axis=0)])
    assert (columns.ends == ends).all()
    assert (columns.ties == (cells == ends[:, None]).sum(axis=1)).all()
    assert columns.means == pytest.approx(np.nanmean(cells, axis=0))
