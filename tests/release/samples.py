"""One of everything that we keep on disk, made from generated data.

Each format-N.zip holds these as a release wrote them, and is never written again. A new format gets
an archive of its own: python -m tests.release.samples EMPTY_FOLDER tests/release/format-N.zip
"""

import json
import pickle
import sys
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import oocimpute as oi
from oocimpute._job import checkpoints
from oocimpute._model import stored
from oocimpute._run import RunWriter
from oocimpute._store import layout
from oocimpute.sklearn import SoftImputer

SOFT = {"lams": [12, 3], "tol": 1e-5}
AUTO = {"lams": [6, 2], "validation": 0.2, "scale": True}
FEATURED = {
    "lams": [2],
    "validation": 0,
    "pattern": True,
    "row_features": pd.DataFrame({"age": range(16)}, [f"zoë{i}" for i in range(16)]),
    "col_features": pd.DataFrame({"kind": ["a", "a|b", "b"] * 7}, range(1, 63, 3)),
}


def write_ratings(path):
    """More columns than rows; text ids on one side and integers with gaps on the other."""
    random = np.random.default_rng(0)
    table = 3 + random.normal(size=(14, 2)) @ random.normal(size=(2, 20))
    table += 0.3 * random.normal(size=table.shape)
    observed = np.argwhere(random.random(table.shape) < 0.7)
    lines = [f"zoë{i},{3 * j + 1},{table[i, j]:.2f}\n" for i, j in observed]
    path.write_text("user,item,rating\n" + "".join(lines), "utf-8")


def fit_until_the_second_lambda_has_progress(data, path):
    save_progress = RunWriter.save_progress

    def save_then_stop(writer, key, solution):
        save_progress(writer, key, solution)
        if solution.lam == SOFT["lams"][1]:
            raise KeyboardInterrupt

    with (
        mock.patch.object(checkpoints, "SAVE_INTERVAL", -1),
        mock.patch.object(RunWriter, "save_progress", save_then_stop),
        suppress(KeyboardInterrupt),
    ):
        oi.soft_impute(data, path, **SOFT)


def completed(model):
    rows, cols = np.meshgrid(model.row_ids, model.col_ids, indexing="ij")
    return model.predict(rows.ravel(), cols.ravel()).reshape(rows.shape)


def write_samples(folder):
    ratings = folder / "ratings.csv"
    write_ratings(ratings)
    with mock.patch.object(layout, "MAX_BLOCK_ROWS", 12):
        oi.ingest(ratings, folder / "store.zarr")
    oi.ingest(ratings, folder / "compressed.zarr", compress=True)
    fit_until_the_second_lambda_has_progress(ratings, folder / "unfinished.zarr")
    run = oi.fit(ratings, folder / "finished.zarr", **AUTO)
    run.best.save(folder / "model.zarr")
    models = {"best": run.best, "unfinished": oi.open_run(folder / "unfinished.zarr")[0]}
    expected = {name: completed(model).round(5).tolist() for name, model in models.items()}
    (folder / "expected.json").write_text(json.dumps(expected))


def short_lines():
    """Most rows have one or two entries."""
    random = np.random.default_rng(1)
    table = random.normal(size=(60, 2)) @ random.normal(size=(2, 12))
    return np.where(
        random.random(table.shape) < np.repeat([[0.8], [0.12]], [10, 50], 0), table, np.nan
    )


def answers(folder):
    """Of the samples that are new in format 2."""
    runs = {name: oi.open_run(folder / f"{name}.zarr").best for name in ("featured", "ranking")}
    imputer = pickle.loads((folder / "imputer.pickle").read_bytes())
    return {
        **{name: completed(model) for name, model in runs.items()},
        **{f"{name}, folded": model.fold_in([1, 4], [5, 2]) for name, model in runs.items()},
        "list": runs["ranking"].recommend("zoë0", 3)[0],
        "light": completed(oi.open_run(folder / "light.zarr").best),
        "imputer": np.array(
            [imputer.transform(short_lines()), *imputer.transform_interval(short_lines())]
        )[:, :12],
    }


def write_samples_of_format_2(folder):
    oi.fit(folder / "ratings.csv", folder / "featured.zarr", **FEATURED)
    oi.fit_ranking(folder / "ratings.csv", folder / "ranking.zarr")
    with mock.patch.object(stored, "_WORTHWHILE_SAVING", -np.inf):
        oi.soft_impute(short_lines(), folder / "light.zarr", lams=[1])
    imputer = SoftImputer().fit(short_lines()[:12])
    (folder / "imputer.pickle").write_bytes(pickle.dumps(imputer))
    expected = {name: found.round(5).tolist() for name, found in answers(folder).items()}
    (folder / "expected-2.json").write_text(json.dumps(expected))


def full_array():
    """Large and full enough for a dense block."""
    random = np.random.default_rng(2)
    table = random.normal(size=(400, 2)) @ random.normal(size=(2, 90))
    table = (table + 0.3 * random.normal(size=table.shape)).round(1).astype("f4")
    return np.where(random.random(table.shape) < 0.3, table, np.nan)


def weighted_log(folder):
    log = pd.read_csv(folder / "ratings.csv")
    return log.assign(w=1 + log.index % 3, ts=1.6e9 + 7919 * log.index % 1000)


def mixed_table():
    a, b = short_lines()[:10, :2].T.repeat(3, axis=1)
    return pd.DataFrame({"a": a, "b": b, "kind": ["x", None, "y"] * 10})


def answers_of_format_3(folder):
    runs = {name: oi.open_run(folder / f"{name}.zarr").best for name in ("dense", "weighted")}
    served = oi.load_model(folder / "served.zarr")
    found = {
        "dense": completed(runs["dense"])[:3],
        "weighted": completed(runs["weighted"]),
        "weighted, folded": runs["weighted"].fold_in([1, 4], [5, 2], weight=[3, 1]),
        "served": completed(served),
        "similar": served.similar(4, 3)[1],
        "visitor": served.recommend_for([1, 4], 3)[1],
    }
    mixed, ordered, lists = pickle.loads((folder / "objects-3.pickle").read_bytes())
    table = mixed.transform(mixed_table())
    return found | {
        "mixed": np.column_stack([table[:, :2].astype(float), table[:, 2] == "x"]),
        "ordered": ordered.transform(full_array()[:60, :2]),
        "pickled lists": completed(lists),
    }


def write_samples_of_format_3(folder):
    oi.fit(full_array(), folder / "dense.zarr", reweight=True)
    store = oi.ingest(weighted_log(folder), folder / "log.zarr", weight="w", time="ts")
    oi.fit(store, folder / "weighted.zarr", lams=[4], validation=0)
    lists = oi.fit_ranking(store, folder / "lists.zarr", col_features=FEATURED["col_features"])
    lists.best.save(folder / "served.zarr", history=True)
    imputers = SoftImputer().fit(mixed_table()), SoftImputer(period=6).fit(full_array()[:60, :2])
    pickled = oi.fit_ranking(weighted_log(folder), time="ts").best
    (folder / "objects-3.pickle").write_bytes(pickle.dumps((*imputers, pickled)))
    answers = answers_of_format_3(folder)
    expected = {name: found.round(5).tolist() for name, found in answers.items()}
    (folder / "expected-3.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write_samples(folder)
    write_samples_of_format_2(folder)
    write_samples_of_format_3(folder)
    with zipfile.ZipFile(sys.argv[2], "x", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(filter(Path.is_file, folder.rglob("*"))):
            archive.write(file, file.relative_to(folder))
