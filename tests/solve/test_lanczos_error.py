"""Ritz values lie below the singular values, so a gap made from them alone would be too small."""

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._solve import lanczos
from oocimpute._solve.lanczos import Krylov
from oocimpute._solve.search import converge
from tests import dense


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@pytest.mark.parametrize("early_end", [{"tol": 0.1}, {"max_rank": 12}, {"max_passes": 12}])
@pytest.mark.parametrize("as_if_huge", [False, True])
def test_the_gap_is_never_below_that_of_a_dense_svd(early_end, as_if_huge, monkeypatch):
    """λ is at the edge of the noise's spectrum, where Lanczos converges slowest."""
    if as_if_huge:  # The basis is then short, its blocks narrow, and its products in panels.
        monkeypatch.setattr(lanczos, "_ROOM_CELLS", 1)
        monkeypatch.setattr(lanczos, "_PANEL_CELLS", 1)
    x = dense.low_rank_with_holes((700, 500), 5, seed=1, observed=0.1, noise=1)
    [model] = oi.soft_impute(x, lams=[16], **early_end)
    true_gap = dense.gap(x, dense.completed(model), 16)
    assert true_gap <= model.gap <= (2 + as_if_huge) * true_gap


@pytest.mark.parametrize("seed", range(3))
def test_the_estimates_enclose_the_singular_values(seed):
    rng, rank = np.random.default_rng(seed), 3
    r = rng.normal(size=(500, 400))
    values, vectors = np.linalg.svd(r, full_matrices=False)[1:]
    v = np.linalg.qr(vectors[:rank].T + 0.005 * rng.normal(size=(400, rank)))[0]
    krylov = Krylov(lambda block: r.T @ (r @ block), v, rng.normal(size=(400, 16))).begun()
    above, below = converge(krylov, lambda below, above: True), krylov.from_below
    assert np.all(below.leading < values[:rank]) and np.all(values[:rank] <= above.leading)
    assert below.rest < np.linalg.norm(r - r @ v @ v.T, 2) <= above.rest
    assert above.norm < 1.05 * values[0]
