"""Each row of "Making a change" in docs/architecture.md, done from outside the package."""

import re
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._engine.passes import Visit
from oocimpute._job import Options, open_job
from oocimpute._ratings.api import RATINGS
from oocimpute._read import files
from oocimpute._read.batches.source import Batch, Part
from oocimpute._solution import Problem
from oocimpute._solve import Limits, Nuclear, Penalty, certificate
from oocimpute._solve.loop import minimise
from oocimpute._solve.objective import Objective
from oocimpute._solve.paper import PaperSteps
from oocimpute._store import layout
from tests import dense
from tests.convex import convex_optimum
from tests.extending.elastic_net import ElasticNet

X = dense.low_rank_with_holes((16, 11), 3, seed=0, observed=0.6)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(certificate, "FEW_ENTRIES", 0)
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 7)


@contextmanager
def job_on(x):
    with open_job(x, Options(threads=2), RATINGS) as job:
        yield job


def solved(x, penalty, limits, problem=None, accelerate=True):
    """The report, and every cell."""
    with job_on(x) as job:
        solver = job.solver(problem or Problem(), limits.max_rank, accelerate)
        solution = solver.solve(penalty, limits)
        return solution.report, oi.Model(solution, job.store.axes).to_dask().compute()


@pytest.mark.parametrize(
    ("problem", "accelerate"),
    [(Problem(), False), (Problem(), True), (Problem(True, 2.0, 3.0, 0.5), True)],
    ids=["plain by the paper's steps", "plain", "full"],
)
def test_a_convex_penalty(problem, accelerate):
    terms = problem.has_mean, problem.long_ridge, problem.short_ridge, problem.alpha
    optimum, cells = convex_optimum(X, 1.5, *terms, squared=0.2)
    for limits in (Limits(1e-8, 11, 1), Limits(0.03, 11, 5000), Limits(1e-8, 11, 5000)):
        report, z = solved(X, ElasticNet(1.5, 0.2), limits, problem, accelerate)
        assert -1e-7 <= 1 - optimum / report.objective <= report.gap + 1e-7
    assert report.converged and report.gap <= 1e-8
    assert z == pytest.approx(cells, abs=1e-3)


def test_a_convex_penalty_where_lanczos_cannot_see_everything():
    x = dense.low_rank_with_holes((420, 400), 4, seed=1, observed=0.2, noise=1)
    penalty = ElasticNet(15, 0.05)
    report, z = solved(x, penalty, Limits(1e-4, 100, 5000))
    r, values = dense.residual(x, z), np.linalg.svd(z, compute_uv=False)
    lower = np.sum(r * np.nan_to_num(x) - r**2 / 2)
    lower -= penalty.conjugate(np.linalg.svd(r, compute_uv=False))
    assert report.objective == pytest.approx(np.sum(r**2) / 2 + penalty.value(values))
    assert report.converged and 1 - lower / report.objective <= report.gap + 1e-9 <= 1e-4


def test_a_concave_penalty():
    @dataclass(frozen=True)
    class Logarithmic(Penalty):
        """λ c log(1 + d / c), with c = 2λ."""

        def value(self, d):
            return float(2 * self.lam**2 * np.log1p(d / (2 * self.lam)).sum())

        def slope(self, d):
            return self.lam / (1 + d / (2 * self.lam))

        def shrink(self, s):
            root = np.sqrt(np.maximum((s + 2 * self.lam) ** 2 - 8 * self.lam**2, 0))
            return np.where(s > self.lam, (s - 2 * self.lam + root) / 2, 0)

    report, z = solved(X, Logarithmic(2), Limits(1e-8, 11, 5000))
    assert report.converged and report.gap is None and z.any()
    assert z == pytest.approx(dense.fixed_point(X, z, Logarithmic(2).shrink), abs=1e-5)


def test_an_acceleration():
    class ExactRows(PaperSteps):
        """Solve the long side's lines before each step."""

        row_steps = 5

    rounds = []
    for kind in (PaperSteps, ExactRows):
        with job_on(X) as job:
            steps = kind(job.solver(Problem(), 11).point, seed=0)
            steps.point.clear(steps.light_limit(objective := Objective(Nuclear(1), Problem())))
            found = minimise(objective, Limits(1e-6, 11, 5000), steps)
        assert found.objective == pytest.approx(convex_optimum(X, 1, 0, 0, 0, 0)[0], rel=1e-6)
        rounds.append(steps.history.rounds)
    assert rounds[1] < rounds[0]


def test_a_pass():
    @dataclass
    class Totals:
        by_short_line: np.ndarray

    @dataclass(frozen=True)
    class SumCubes(Visit[Totals]):
        lines: int

        def zeros(self):
            return Totals(np.zeros(self.lines))

        def add(self, block, sums):
            sums.by_short_line += np.bincount(block.indices, block.values**3, self.lines)

    with job_on(X) as job:
        totals = job.passes(Problem()).run(SumCubes(X.shape[1]))
    assert totals.by_short_line == pytest.approx(np.nansum(X**3, axis=0))


def test_a_file_format(tmp_path, monkeypatch):
    record = np.dtype([("row", "<i8"), ("col", "<i8"), ("value", "<f4")])

    def read_records(stream, source):
        stream.read(len(b"\0REC"))
        while data := stream.read(50 * record.itemsize):
            records = np.frombuffer(data, record)
            yield Part(Batch(*(records[name].copy() for name in record.names)))

    monkeypatch.setitem(files.BINARY_FORMATS, "records", (b"\0REC", read_records))
    cells = np.nonzero(~np.isnan(X))
    records = np.rec.fromarrays([*cells, X[cells]], record)
    (tmp_path / "x").write_bytes(b"\0REC" + records.tobytes())
    assert oi.ingest(tmp_path / "x").to_scipy().toarray() == pytest.approx(np.nan_to_num(X))


def test_every_row_has_its_test():
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (an? [a-z ]+) \|", page.partition("## Making a change")[2], re.M)
    assert rows and all(f"test_{row.replace(' ', '_')}" in globals() for row in rows)
