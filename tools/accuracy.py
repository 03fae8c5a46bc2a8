"""How well the default fit predicts, and what a warm start saves.

ratings: RMSE on every tenth line of public rating files, which the fit never sees.
tables: scikit-learn's bundled tables with 20% of their cells hidden, beside its own imputers.
warm-start: passes of a refit after 1% new ratings, warm and cold.
"""

from argparse import Namespace

import numpy as np

import oocimpute as oi
from tools import _inputs, _jobs
from tools._harness import Table, parser_of, run_cases, timed
from tools._inputs import Batch

RATING_FILES = {
    "ml-latest-small": ("ml-latest-small/ratings.csv", ",", 1),
    "MovieTweetings 100K": ("movietweetings/ratings-100K.dat", "::", 0),
}


def public_ratings() -> dict[str, Batch]:
    found = {}
    for name, (file, delimiter, header_lines) in RATING_FILES.items():
        if path := _inputs.public_file(file):
            lines = path.read_text().splitlines()[header_lines:]
            rows, cols, values = np.array([line.split(delimiter)[:3] for line in lines]).T
            found[name] = (rows, cols, values.astype(np.float32))
    return found


def part(data: Batch, chosen: np.ndarray) -> list[Batch]:
    return [(data[0][chosen], data[1][chosen], data[2][chosen])]


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def ratings(options: Namespace) -> None:
    files = public_ratings()
    _jobs.load_kernels("fit")
    table = Table("Held-out ratings", "data", "RMSE", "of the mean", "λ", "rank", "λs", "seconds")
    for name, data in files.items():
        held = np.arange(len(data[0])) % 10 == 9
        seconds, run = timed(oi.fit, part(data, ~held), threads=options.threads, progress=False)
        [(rows, cols, values)], best = part(data, held), run.best
        errors = (best.predict(rows, cols) - values, data[2][~held].mean() - values)
        scores = [f"{rmse(error):.4f}" for error in errors]
        table.row(name, *scores, best.lam, best.rank, len(run), seconds)


def tables(options: Namespace) -> None:
    from sklearn import datasets, impute
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401

    from oocimpute.sklearn import SoftImputer

    imputers = (SoftImputer, impute.SimpleImputer, impute.KNNImputer, impute.IterativeImputer)
    _jobs.load_kernels("fit")
    title = "RMSE of hidden cells in standard deviations of their column, and seconds"
    table = Table(title, "table", *(imputer.__name__ for imputer in imputers))
    for name in ("digits", "wine", "breast_cancer"):
        truth = getattr(datasets, f"load_{name}")().data
        truth = truth[:, truth.std(axis=0) > 0]
        hidden = np.random.default_rng(0).random(truth.shape) < 0.2
        holed = np.where(hidden, np.nan, truth)
        # Every imputer gets columns standardised by their visible cells, which KNN needs.
        centre, spread = np.nanmean(holed, axis=0), np.nanstd(holed, axis=0)
        spread[spread == 0] = 1
        cells = []
        for imputer in imputers:
            seconds, filled = timed(imputer().fit_transform, (holed - centre) / spread)
            errors = (filled * spread + centre - truth) / truth.std(axis=0)
            cells.append(f"{rmse(errors[hidden]):.3f} ({seconds:.2f} s)")
        table.row(name, *cells)


def warm_start(options: Namespace) -> None:
    size = _inputs.MILLION.scaled(options.scale)
    rows, cols, values = map(np.concatenate, zip(*size.batches(), strict=True))
    files = public_ratings() | {f"generated, {size}": (rows, cols, values)}
    table = Table("Passes after 1% new ratings", "data", "λ", "cold", "warm", "share")
    settings = {"threads": options.threads, "progress": False}
    for name, data in files.items():
        old = oi.ingest(part(data, np.arange(len(data[0])) % 100 != 99), progress=False)
        new = oi.ingest([data], progress=False)
        earlier = oi.fit(old, **settings).best
        cold = oi.fit(new, lams=[earlier.lam], validation=0, **settings)
        warm = oi.fit(new, warm_start=earlier, **settings)
        passes = [_jobs.steps_of(run)[0].passes for run in (cold, warm)]
        table.row(name, earlier.lam, *passes, passes[1] / passes[0])


CASES = {"ratings": ratings, "tables": tables, "warm-start": warm_start}


def main() -> None:
    run_cases(CASES, parser_of(__doc__, CASES).parse_args())


if __name__ == "__main__":
    main()
