"""One of everything that we keep on disk, made from generated data.

format-1.zip holds these as the first release wrote them, and is never written again. A new format
gets an archive of its own: python -m tests.release.samples EMPTY_FOLDER tests/release/format-2.zip
"""

import json
import sys
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

import oocimpute as oi
from oocimpute._fit.job import checkpoints
from oocimpute._run import RunWriter
from oocimpute._store import layout

SOFT = {"lams": [12, 3], "tol": 1e-5}
AUTO = {"lams": [6, 2], "validation": 0.2, "scale": True}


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


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write_samples(folder)
    with zipfile.ZipFile(sys.argv[2], "x", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(filter(Path.is_file, folder.rglob("*"))):
            archive.write(file, file.relative_to(folder))
