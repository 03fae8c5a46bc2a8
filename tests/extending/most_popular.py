"""A whole kind of model, from outside the package: every row gets the most popular columns."""

from dataclasses import dataclass, field

import numpy as np

from oocimpute._job import Options, Recipe, open_job
from oocimpute._job.memory import shared_bytes
from oocimpute._model import Kind
from oocimpute._solution import Report


@dataclass(frozen=True)
class Counts:
    counts: np.ndarray
    report: Report
    lam: float = 0.0
    d: np.ndarray = field(default_factory=lambda: np.empty(0))


class MostPopular(Kind):
    name, solution_type = "most-popular", Counts

    @classmethod
    def write(cls, draft, solution):
        draft.write("counts", solution.counts)

    @classmethod
    def read(cls, group, lam, d, report):
        return Counts(group.read("counts"), report)

    def tile(self, rows, cols):
        return np.tile(np.where(cols < 0, 0, self.solution.counts[cols]), (len(rows), 1))


RECIPE = Recipe(
    MostPopular,
    measure=lambda validation, solution: None,
    needs=lambda store, rank, features: (shared_bytes(store, 1), 1),
)


def count(store):
    counts = sum(np.bincount(cols, minlength=store.shape[1]) for _, cols, _ in store.entries())
    return Counts(counts.astype(float), Report.of_formula(store.nnz))


def fit_most_popular(data, path=None, **keywords):
    with open_job(data, Options(path, **keywords), RECIPE) as job:
        job.plan(max_rank=0)
        job.begin(method="most popular")
        job.checkpoints.kept("counts", lambda: count(job.store))
        return job.finish()
