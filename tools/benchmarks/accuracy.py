"""How well the default fit predicts, and what a warm start saves.

ratings: RMSE on every tenth line of public rating files, which the fit never sees.
ranking: NDCG@10 on the same lines. These two cases show cmfrec and implicit where installed.
features: ml-latest-small with its films' genres, and with noise; also for films that are new.
ranking-cost: time and memory of the default fit_ranking, at the Netflix size or on your stores.
warm-start: passes of a refit after 1% new ratings, warm and cold.
nights: ten nightly warm starts while the data grows tenfold, against a fresh fit.
"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import oocimpute as oi
from tools._harness import Table, measure, megabytes, parser_of, run_cases, timed
from tools.benchmarks import _inputs, _jobs, _tuned
from tools.benchmarks._inputs import Batch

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


def splits() -> Iterator[tuple[str, Batch, Batch, tuple[int, int]]]:
    """Each public file with its ids numbered, as the peers need: name, training, test, shape."""
    for name, data in public_ratings().items():
        rows, cols, values = _inputs.renumbered(*data)
        held = np.arange(len(rows)) % 10 == 9
        [train], [test] = (part((rows, cols, values), chosen) for chosen in (~held, held))
        yield name, train, test, (int(rows.max()) + 1, int(cols.max()) + 1)


def ratings(options: Namespace) -> None:
    _jobs.load_kernels("fit")
    table = Table("Held-out ratings", "data", "method", "RMSE", "seconds")
    for name, train, test, shape in splits():
        seconds, run = timed(oi.fit, [train], threads=options.threads, progress=False)
        methods = {"fit": (seconds, run.best.predict)}
        if _tuned.is_installed("cmfrec"):
            peer = partial(_tuned.cmfrec_predictor, shape=shape, threads=options.threads)
            methods["cmfrec, default"] = timed(peer, train)
            methods["cmfrec, tuned"] = timed(
                _tuned.tuned, peer, _tuned.rmse_of, _tuned.CMFREC, train
            )
            methods["cmfrec, tuned on the test lines"] = timed(
                _tuned.with_hindsight, peer, _tuned.rmse_of, _tuned.CMFREC, train, test
            )
        for method, (seconds, predict) in methods.items():
            table.row(name, method, f"{_tuned.rmse_of(predict, train, test):.4f}", seconds)
        table.row(name, "the mean", f"{rmse(train[2].mean() - test[2]):.4f}", None)


def cmfrec_with_genres(train: Any, films: Any, are_new: bool, threads: int) -> Any:
    """If the films to predict `are_new`, it is tuned for that, by holding out whole films."""
    users, items, stars = (column.to_numpy() for _, column in train.items())
    data, shape = (users, films.index.get_indexer(items), stars), (users.max() + 1, len(films))
    genres = films.genres.str.get_dummies().to_numpy(float)
    peer = partial(_tuned.cmfrec_predictor, shape=shape, threads=threads, features=genres)
    held = np.isin(items, np.unique(items)[::10]) if are_new else None
    predict = _tuned.tuned(peer, _tuned.rmse_of, _tuned.CMFREC_WITH_FEATURES, data, held)
    return lambda users, items: predict(np.asarray(users), films.index.get_indexer(items))


def features(options: Namespace) -> None:
    import pandas as pd

    if not (path := _inputs.public_file("ml-latest-small/ratings.csv")):
        return
    stars = pd.read_csv(path).iloc[:, :3].set_axis(["UserId", "ItemId", "Rating"], axis=1)
    films = pd.read_csv(path.with_name("movies.csv"), index_col=0)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(films), 10)), films.index)
    tests = {
        "every tenth line": stars.index % 10 == 9,
        "every tenth film": stars.ItemId.isin(np.unique(stars.ItemId)[9::10]),
    }
    fits = {
        "no features": {},
        "pattern=False": {"pattern": False},
        "movies.csv": {"col_features": films},
        "ten columns of noise": {"col_features": noise},
    }
    _jobs.load_kernels("fit")
    oi.fit(stars[:2000], col_features=films, pattern=True, progress=False)  # and those of features
    table = Table("Features, on ml-latest-small", "held out", "fit", "RMSE", "seconds")
    for name, is_held in tests.items():
        train, (users, items, truth) = stars[~is_held], stars[is_held].to_dict("series").values()
        for label, keywords in fits.items():
            seconds, run = timed(oi.fit, train, threads=options.threads, progress=False, **keywords)
            table.row(name, label, f"{rmse(run.best.predict(users, items) - truth):.4f}", seconds)
        if _tuned.is_installed("cmfrec"):
            seconds, predict = timed(
                cmfrec_with_genres, train, films, name.endswith("film"), options.threads
            )
            error = rmse(predict(users, items) - truth)
            table.row(name, "cmfrec with the genres, tuned", f"{error:.4f}", seconds)


def ranking(options: Namespace) -> None:
    _jobs.load_kernels("fit")
    _jobs.load_kernels("fit_ranking")
    table = Table("Held-out lists", "data", "method", "NDCG@10", "seconds")

    def ours(fit: Callable[..., oi.Run], train: Batch) -> _tuned.Lists:
        model = fit([train], threads=options.threads, progress=False).best
        return lambda users: [ids for ids, _ in model.recommend(users, _tuned.TOP)]

    def loss(*arguments: Any) -> float:
        return -_tuned.ndcg_of(*arguments)

    peers = {
        "implicit's ALS, tuned": (_tuned.als_lists, _tuned.ALS),
        "implicit's neighbours, tuned": (_tuned.neighbour_lists, _tuned.NEIGHBOURS),
    }
    for name, train, test, shape in splits():
        methods = {fit.__name__: timed(ours, fit, train) for fit in (oi.fit_ranking, oi.fit)}
        methods["most popular"] = timed(_tuned.popular_lists, train, shape)
        if _tuned.is_installed("implicit"):
            for label, (fit, search) in peers.items():
                peer = partial(fit, shape=shape, threads=options.threads)
                with threadpool_limits(1, user_api="blas"):  # as implicit asks
                    methods[label] = timed(_tuned.tuned, peer, loss, search, train)
        for method, (seconds, lists) in methods.items():
            table.row(name, method, f"{_tuned.ndcg_of(lists, train, test):.4f}", seconds)


def ranking_cost(options: Namespace) -> None:
    stores = options.store or [_inputs.stored(options.work, _inputs.NETFLIX.times(options.scale))]
    table = Table("The cost of fit_ranking", "store", "memory=", "seconds", "peak")
    for store in stores:
        keywords = {"threads": options.threads, "memory": options.memory}
        cost = measure(_jobs.fit, "fit_ranking", store.resolve(), keywords, threads=options.threads)
        table.row(store.name, options.memory, cost.result.seconds, megabytes(cost.peak))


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
        pattern = earlier.__wrapped__.solution.problem.features is not None
        cold = oi.fit(new, lams=[earlier.lam], validation=0, pattern=pattern, **settings)
        warm = oi.fit(new, warm_start=earlier, **settings)
        passes = [_jobs.steps_of(run)[0].passes for run in (cold, warm)]
        table.row(name, earlier.lam, *passes, passes[1] / passes[0])


def nights(options: Namespace) -> None:
    table = Table("After ten nights", "data", "fit", "measure", "warm", "fresh", "searches")
    settings = {"threads": options.threads, "progress": False}
    for name, train, test, _ in splits():
        arrival = np.random.default_rng(0).random(len(train[0]))
        for fit, figure in (oi.fit, "rmse"), (oi.fit_ranking, "ndcg"):
            model, chosen_at = None, set()
            for share in np.linspace(0.1, 1, 11):
                model = fit(part(train, arrival <= share), warm_start=model, **settings).best
                chosen_at.add(model.__wrapped__.report.chosen_at)
            fresh = fit([train], **settings).best
            scores = (f"{one.evaluate([test])[figure]:.4f}" for one in (model, fresh))
            table.row(name, fit.__name__, figure, *scores, len(chosen_at))


CASES = {
    "ratings": ratings,
    "features": features,
    "ranking": ranking,
    "warm-start": warm_start,
    "nights": nights,
    "ranking-cost": ranking_cost,
}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.set_defaults(cases=[name for name in CASES if name != "ranking-cost"])  # It takes long.
    parser.add_argument("--store", type=Path, action="append", help="for ranking-cost")
    parser.add_argument("--memory", help="for ranking-cost")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
