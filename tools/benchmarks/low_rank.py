"""The default fit on a low-rank matrix under noise. Errors are on the signal, at unseen cells.

rank: against Hard-Impute told the rank.
others: other ranks, noises and spectra, against the same fit without reweighting.
weights: three entries in ten are ten times as noisy; against a weighted ALS told the rank.
peers: a dense 10,000 x 500 matrix, beside R softImpute and scikit-learn's IterativeImputer.
"""

import shutil
from argparse import Namespace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import oocimpute as oi
from tools._harness import OverLimitError, Table, measure, parser_of, run_cases, timed
from tools.benchmarks._solvers import RSoftImpute
from tools.benchmarks._triples import Triples, read_factors

_ASKED = 200_000
_PEER_LIMIT = 90


class Planted(NamedTuple):
    shape: tuple[int, int]
    sizes: Any  # of each component
    share: float
    noise: Any  # one figure, or one for each column

    def make(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The matrix, some of its holes, and the signal there."""
        rng = np.random.default_rng(0)
        u, v = (rng.standard_normal((side, len(self.sizes)), np.float32) for side in self.shape)
        signal = (u * np.float32(self.sizes)) @ v.T
        x = signal + np.float32(self.noise) * rng.standard_normal(self.shape, np.float32)
        x[rng.random(self.shape, np.float32) >= self.share] = np.nan
        rows, cols = (rng.integers(side, size=_ASKED) for side in self.shape)
        holes = rows[np.isnan(x[rows, cols])], cols[np.isnan(x[rows, cols])]
        return x, holes, signal[holes]


def _falling(rank: int) -> np.ndarray:
    return np.linspace(1, 0.2, rank)


WITH_A_GAP = {
    "tall": Planted((10_000, 500), _falling(10), 0.8, 0.5),
    "square": Planted((5_000, 5_000), _falling(10), 0.04, 0.5),
    "sharp": Planted((20_000, 2_000), _falling(15), 0.1, 0.2),
    "wide": Planted((200, 50_000), _falling(3), 0.3, 0.5),
}
OTHERS = {
    "rank 1": Planted((1_500, 200), [1], 0.5, 1),
    "rank 40": Planted((2_000, 300), np.ones(40), 0.5, 1),
    "20 columns": Planted((5_000, 20), _falling(3), 0.7, 0.5),
    "3% seen": Planted((1_500, 1_500), np.linspace(1, 0.5, 10), 0.03, 0.3),
    "no noise": Planted((1_000, 200), _falling(5), 0.4, 0),
    "faint signal": Planted((1_500, 300), _falling(8) / 2, 0.3, 2),
    "sizes of 1/k": Planted((1_500, 200), 1 / np.arange(1, 101), 0.6, 0.3),
    "sizes of k^-0.6": Planted((1_000, 600), np.arange(1, 201) ** -0.6, 0.3, 0.5),
    "3 strong, 60 faint": Planted((1_500, 300), [1] * 3 + [0.04] * 60, 0.5, 0.5),
    "noise of 0.1 to 1.5": Planted((2_000, 200), _falling(8), 0.7, np.linspace(0.1, 1.5, 200)),
    "noise of 0.1 or 3": Planted((2_000, 200), _falling(8), 0.7, np.repeat([0.1, 3], 100)),
}


def _rmse(guesses: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(guesses - truth))))


def _compare(title: str, problems: dict[str, Planted], rival: Any, threads: int) -> None:
    headings = "rank", "error", "seconds"
    table = Table(
        title, "problem", *headings, *(f"its {one}" for one in headings), "errors", "times"
    )
    for share in (0.1, 0.9):  # Compiles the kernels of both layouts.
        oi.fit(Planted((400, 100), [1], share, 0.1).make()[0])
    for name, problem in problems.items():
        x, holes, truth = problem.make()
        store, found = oi.ingest(x), []
        for fit in (oi.fit, partial(rival, problem)):
            seconds, run = timed(fit, store, threads=threads)
            found.append((run.best.rank, _rmse(run.best.predict(*holes), truth), seconds))
        ours, theirs = found
        table.row(name, *ours, *theirs, ours[1] / theirs[1], ours[2] / theirs[2])


def rank(options: Namespace) -> None:
    def told(problem: Planted, store: oi.Store, **keywords: Any) -> oi.Run:
        return oi.hard_impute(store, ranks=[len(problem.sizes)], **keywords)

    _compare("Against Hard-Impute told the rank", WITH_A_GAP, told, options.threads)


def others(options: Namespace) -> None:
    def plain(problem: Planted, store: oi.Store, **keywords: Any) -> oi.Run:
        return oi.fit(store, reweight=False, **keywords)

    _compare("Against reweight=False", OTHERS, plain, options.threads)


def _weighted_als(x: np.ndarray, weights: np.ndarray, rank: int) -> np.ndarray:
    weights, x = weights * ~np.isnan(x), np.nan_to_num(x)
    v = np.linalg.svd(weights * x, full_matrices=False)[2][:rank].T
    for _ in range(25):
        for values, own in (x, weights), (x.T, weights.T):
            grams = (own @ (v[:, :, None] * v[:, None]).reshape(len(v), -1)).reshape(-1, rank, rank)
            u, v = (
                v,
                np.linalg.solve(grams + 1e-6 * np.eye(rank), (own * values @ v)[..., None])[..., 0],
            )
    return u @ v.T


def weights(options: Namespace) -> None:
    table = Table(
        "Errors", "problem", "weighted", "noisy ones dropped", "no weights", "weighted ALS"
    )
    for shape, true_rank, share in ((2_000, 300), 5, 0.3), ((1_500, 1_500), 8, 0.08):
        noise = np.where(np.random.default_rng(1).random(shape) < 0.3, 3.0, 0.3)
        x, holes, truth = Planted(shape, np.ones(true_rank), share, noise).make()
        fit = partial(oi.fit, threads=options.threads)
        runs = fit(x, weight=noise**-2), fit(np.where(noise < 1, x, np.nan)), fit(x)
        guesses = [run.best.predict(*holes) for run in runs]
        guesses.append(_weighted_als(x, noise**-2, true_rank)[holes])
        name = "{:,} x {:,}".format(*shape) + f", rank {true_rank}"
        table.row(name, *(f"{_rmse(one, truth):.4f}" for one in guesses))


def _ours(threads: int) -> tuple[float, float]:
    x, holes, truth = WITH_A_GAP["tall"].make()
    oi.fit(x[:400])
    seconds, run = timed(oi.fit, x, threads=threads)
    return seconds, _rmse(run.best.predict(*holes), truth)


def _iterative(rounds: int) -> tuple[float, float]:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer
    from sklearn.linear_model import Ridge

    x, holes, truth = WITH_A_GAP["tall"].make()
    imputer = IterativeImputer(Ridge(len(x) / 4), max_iter=rounds)
    seconds, filled = timed(imputer.fit_transform, x)
    return seconds, _rmse(filled[holes], truth)


def peers(options: Namespace) -> None:
    problem, table = WITH_A_GAP["tall"], Table("Dense 10,000 x 500", "fit", "seconds", "error")
    table.row(
        "`fit`, from the array",
        *measure(_ours, options.threads, threads=options.threads).result,
    )
    if (r := RSoftImpute(options.threads)).is_installed():
        x, (rows, cols), truth = problem.make()
        shutil.rmtree(folder := options.work / "tall", ignore_errors=True)
        triples = Triples.write(folder, [(*np.nonzero(x == x), x[x == x])])
        [seconds] = r.path(triples, [1.0], [len(problem.sizes)], folder / "factors").result
        u, v = read_factors(folder / "factors0")
        error = _rmse(np.einsum("ek,ek->e", u[rows], v[cols]), truth)
        table.row("R softImpute, told the rank, at λ = 1", seconds, error)
    name = "`IterativeImputer` with a ridge, two rounds"
    try:
        table.row(
            name,
            *measure(_iterative, 2, threads=options.threads, limit=_PEER_LIMIT).result,
        )
    except OverLimitError:
        table.row(name, f"over {_PEER_LIMIT}", "")


CASES = {"rank": rank, "others": others, "weights": weights, "peers": peers}

if __name__ == "__main__":
    run_cases(CASES, parser_of(__doc__, CASES).parse_args())
