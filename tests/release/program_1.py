"""A user's program, written for release 1 and never changed. It prints what it finds as JSON.

program-1.zip holds what it printed under that release, and a default fit of its ratings which that
release was stopped in after three λs.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import oocimpute as oi
from oocimpute.sklearn import SoftImputer


def command(line):
    words = [sys.executable, "-m", "oocimpute", *line.split()]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


def last_column(text):
    return [float(line.rpartition(",")[2]) for line in text.splitlines()[1:]]


warnings.simplefilter("ignore")
random = np.random.RandomState(0)
truth = 3 + random.normal(size=(90, 2)) @ random.normal(size=(2, 40)) / 2
lot = random.rand(*truth.shape)
stars = (truth + random.normal(0, 0.3, truth.shape)).round(2)
for name, chosen in {"train.csv": lot < 0.6, "test.csv": lot > 0.9}.items():
    users, items = np.nonzero(chosen)
    frame = {"user": [f"u{user}" for user in users], "item": items + 100, "rating": stars[chosen]}
    pd.DataFrame(frame).to_csv(name, index=False)
test, table = pd.read_csv("test.csv"), np.where(lot < 0.6, stars, np.nan)
pd.DataFrame(table[:, :8]).add_prefix("c").to_csv("table.csv", index=False)

store = oi.ingest("train.csv", "store.zarr", row="user", col="item", duplicates="mean")
soft = oi.soft_impute(store, "soft.zarr", lams=[8, 4], tol=1e-6)
named = oi.fit("store.zarr", lams=[4], validation=0, tol=1e-6).best
named.save("model.zarr")
ids, scores = oi.load_model("model.zarr").recommend("u1", 3)
command("fit train.csv -o run.zarr --method soft --lam 4 --tol 1e-6")
command("impute table.csv -o filled.csv --method soft --lam 1 --tol 1e-6")
default = oi.fit("train.csv", "default.zarr")

same = {
    "store": [*store.shape, store.nnz, float(oi.open_store("store.zarr").to_scipy().sum())],
    "path": [line[key] for line in soft.summary() for key in ("lam", "rank", "objective")],
    "factors": (soft[-1].u * soft[-1].d @ soft[-1].v.T)[0].tolist(),
    "unshrunk": oi.open_run("soft.zarr")[0].unshrink().d.tolist(),
    "hard": [oi.hard_impute(store, ranks=[3], tol=1e-6).best.objective],
    "concave": [oi.soft_impute(store, lams=[8], gamma=5, tol=1e-6)[0].objective],
    "predicted": named.predict(test.user[:20], test.item[:20]).tolist(),
    "recommended": [*ids.tolist(), *scores.tolist()],
    "folded": named.fold_in([100, 101], [4, 2]).tolist(),
    "whole": named.to_dask()[0].compute().tolist(),
    "imputer": SoftImputer(lam=2, tol=1e-6).fit_transform(table)[0].tolist(),
    "predict command": last_column(command("predict run.zarr test.csv"))[:20],
    "recommend command": last_column(command("recommend run.zarr u1 -n 3")),
    "evaluate command": [json.loads(command("evaluate run.zarr test.csv --json"))["rmse"]],
    "impute command": last_column(Path("filled.csv").read_text())[:20],
}
errors = {
    "fit": np.mean((default.best.predict(test.user, test.item) - test.rating) ** 2),
    "imputer": np.mean((SoftImputer().fit_transform(table) - stars)[lot >= 0.6] ** 2),
}
chosen = {"lam": default.best.lam, "objective": default.best.objective}
print(json.dumps({"same": same, "errors": errors, "default": chosen}))
