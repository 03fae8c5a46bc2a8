"""A user's program, written for release 2 and never changed. It prints what it finds as JSON.

program-2.zip holds what it printed under that release, and two default fits of its ratings which
that release was stopped in: `fit` after its first model with the pattern, `fit_ranking` after two.
"""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

import oocimpute as oi
from oocimpute.sklearn import SoftImputer


def command(line):
    words = [sys.executable, "-m", "oocimpute", *line.split()]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


warnings.simplefilter("ignore")
random = np.random.RandomState(0)
taste = random.normal(size=(300, 2)) @ random.normal(size=(2, 80))
stars = (3 + taste / 2 + random.normal(0, 0.4, taste.shape)).round(2)
is_picked = random.rand(*taste.shape) < 0.5 / (1 + np.exp(-2 * taste))
is_test = random.rand(*taste.shape) < 0.2
for name, chosen in {"train.csv": is_picked & ~is_test, "test.csv": is_picked & is_test}.items():
    users, items = np.nonzero(chosen)
    frame = {"user": [f"u{user}" for user in users], "item": items + 100, "rating": stars[chosen]}
    pd.DataFrame(frame).to_csv(name, index=False)
test, table = pd.read_csv("test.csv"), np.where(is_test, np.nan, stars)[:, :6]
pd.DataFrame(table).add_prefix("c").to_csv("table.csv", index=False)
kinds = pd.DataFrame({"kind": list("abc") * 27}, index=range(100, 181))

named = oi.fit("train.csv", lams=[6], validation=0, col_features=kinds, tol=1e-6).best
ids, scores = named.recommend("u1", 3, among=range(100, 140), exclude=[101, 102])
try:
    named.predict("nobody", 100, unknown="error")
except oi.UnknownIdError as error:
    refusal = [isinstance(error, oi.OocImputeError), isinstance(error, KeyError)]
default = oi.fit("train.csv", "default.zarr")
lists = oi.fit_ranking("train.csv", "lists.zarr")
lists.best.save("model.zarr")
loaded = oi.load_model("model.zarr")
judged = json.loads(command("evaluate lists.zarr test.csv --top 10 --json"))
command("impute table.csv -o filled.csv --header --intervals intervals.csv")
intervals, imputer = pd.read_csv("intervals.csv"), SoftImputer().fit(table)
low, high = imputer.transform_interval(table, level=0.9)
holes, truth = np.isnan(table), stars[:, :6]

same = {
    "offsets": [named.mean, *named.row_offsets[:5], *named.col_offsets[-5:]],
    "new item": named.predict(["u1", "u2"], 180).tolist(),
    "filtered": [*ids.tolist(), *scores.tolist()],
    "refusal": list(map(int, refusal)),
    "ranking": [len(loaded.u), len(loaded.v), len(loaded.fold_in([100, 101], [4, 5]))],
    "factors": [loaded.u.shape[1] - len(loaded.d), loaded.v.shape[1] - loaded.rank],
    "lists": [len(ids) for ids, _ in loaded.recommend(["u1", "u2"], 4)] + [judged["users"]],
    "intervals": [*intervals.shape, *low.shape, int((intervals.low <= intervals.high).all())],
}
errors = {
    "fit": np.mean((default.best.predict(test.user, test.item) - test.rating) ** 2),
    "lists": 1 / judged["ndcg"],
    "imputer": np.mean((imputer.transform(table) - truth)[holes] ** 2),
    "impute command": np.mean((pd.read_csv("filled.csv").to_numpy() - truth)[holes] ** 2),
    "intervals": 1 / np.mean(((low <= truth) & (truth <= high))[holes]),
}
chosen = {"lam": default.best.lam, "objective": default.best.objective}
ranking = {"lam": lists.best.lam, "objective": lists.best.objective}
print(json.dumps({"same": same, "errors": errors, "default": chosen, "ranking": ranking}))
