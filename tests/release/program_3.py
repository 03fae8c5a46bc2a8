"""A user's program, written for release 3 and never changed. It prints what it finds as JSON.

program-3.zip holds what it printed under that release.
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
truth = random.normal(size=(300, 3)) @ random.normal(size=(3, 120))
noise = np.where(random.rand(*truth.shape) < 0.3, 1.0, 0.1)
holes = random.rand(*truth.shape) < 0.5
array = np.where(holes, np.nan, truth + noise * random.normal(size=truth.shape))
np.save("holes.npy", array)
filled = oi.complete("holes.npy", "filled.zarr", max_rank=20, memory="600MB")[:]
weighted = oi.fit(array, weight=noise**-2, reweight=True).best
named = oi.soft_impute(array, weight=noise**-2, lams=[300], tol=1e-6).best

users, items = np.nonzero(truth + random.normal(size=truth.shape) > 2.5)
log = pd.DataFrame({"user": users, "item": items, "ts": random.randint(0, 10**6, len(users))})
log["event"] = random.choice(["view", "buy"], len(log))
early, late = log[log.ts < 9e5], log[log.ts >= 9e5]
store = oi.ingest(early, value="event", events={"view": 1, "buy": 5}, time="ts")
oi.fit_ranking(store, values="counts").best.save("model.zarr", history=True)
served = oi.load_model("model.zarr")
lists = served.similar(3, n=4), served.recommend_for([3, 5], n=4), served.explain(users[0], 7, n=1)

hours = np.arange(240)[:, None]
waves = np.sin(hours * np.pi / 12 + [0, 1])
gapped = np.where(hours % 50 < 4, np.nan, waves + random.normal(0, 0.1, waves.shape))
survey = pd.DataFrame({"a": truth[:, 0], "b": truth[:, 0] + random.normal(0, 0.3, 300)})
survey["answer"] = answers = np.where(survey.a > 0, "yes", "no")
survey.loc[::5, "answer"], survey.loc[survey.b < -1, "b"] = None, np.nan
imputer = SoftImputer(below={"b": -1}).set_output(transform="pandas").fit(survey)
table, draws = imputer.transform(survey), imputer.sample(survey, n=2, random_state=0)

same = {
    "observed": [int(np.array_equal(filled[~holes], array[~holes])), weighted.rank],
    "weighted": [named.objective, *named.fold_in([0, 1], [1, 2], weight=[100, 1])[:5]],
    "events": [store.nnz, float(store.to_scipy().sum())],
    "lists": [len(lists[0][0]), len(lists[1][0]), len(lists[2]), int(3 in lists[0][0])],
    "similar command": [len(command("similar model.zarr 3 5 -n 4").splitlines())],
    "draws": [len(draws), *draws[0].shape, int((table.b[survey.b.isna()] <= -1).all())],
}
errors = {
    "complete": np.mean((filled - truth)[holes] ** 2),
    "weighted": np.mean((weighted.to_dask().compute() - truth)[holes] ** 2),
    "lists": 1 / served.evaluate(late[["user", "item"]], top=10)["ndcg"],
    "series": np.mean((oi.complete(gapped, ordered=True, period=24) - waves) ** 2),
    "categories": 1 / np.mean(table.answer == answers),
}
print(json.dumps({"same": same, "errors": errors}))
