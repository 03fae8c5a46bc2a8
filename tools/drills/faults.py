"""Kill ingests and fits at seeded moments, damage stores and runs, and check what comes of it.

After a kill, what is on disk must be whole or plainly unfinished, every finished λ must be there,
and the same call again must end with the right answer and leave no scratch files. After damage,
every read must give the right answer or one of the library's own errors, and verifying must fail.

In a race, two writers compete for one target, on a disk or on a mock of S3 with slow, failed and
late requests. The target must end as the old result or a new one, whole, and nothing else changed.
"""

import argparse
import random
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import oocimpute as oi
from tests.object_store import serving
from tools import generate
from tools._harness import Table, timed
from tools.drills._harm import DAMAGES, DrillError, damage, isolated, kill_after, listing, require
from tools.drills._races import JOBS, Disk, Race

TOL = 1e-4
# Reweighting takes its penalty from the model that it starts at, which the run may have dropped
# since. From another start, it poses a slightly different problem.
REWEIGHTED_TOL = 1e-3
_OF_OTHER_KINDS = ("dense ingest", "weighted ingest", "dense fit", "weighted fit", "fit_ranking")
KILLED = ("ingest", "overwriting ingest", "soft_impute", "fit", *_OF_OTHER_KINDS)
DAMAGED = ("ingest", "compressed ingest", "soft_impute", *_OF_OTHER_KINDS)


def contents(store: "oi.Store") -> list[np.ndarray]:
    return [store.to_scipy().toarray(), store.row_ids, store.col_ids]


def numbers(model: "oi.Model") -> list[Any]:
    rows, cols = model.row_ids[:60], model.col_ids[:60]
    return [model.u, model.d, model.v, model.row_ids, model.col_ids, model.predict(rows, cols)]


def same(found: list[Any], expected: list[Any]) -> bool:
    return len(found) == len(expected) and all(map(np.array_equal, found, expected))


def check_close(model: "oi.Model", expected: "oi.Model") -> None:
    """Two solves of one λ agree only to their tolerance."""
    allowed = max(TOL, model.gap or 0, expected.gap or 0)
    if expected.__wrapped__.source.group.attrs["key"].endswith("-reweighted"):
        allowed = max(allowed, REWEIGHTED_TOL)
    difference = abs(model.objective / expected.objective - 1)
    require(difference <= 2 * allowed, f"at λ = {model.lam} the objective is off by {difference}")
    error = np.abs(numbers(model)[-1] - numbers(expected)[-1]).mean()
    require(error < 0.02, f"at λ = {model.lam} the predictions are off by {error}")


class Drill:
    """Does each job once undisturbed, for its right answer, and times it before its first kill."""

    def __init__(self, work: Path, names: set[str]) -> None:
        self.work, self.arena = work, work / "arena"
        self.target = self.arena / "target"
        source, old = work / "ratings.csv", work / "old.csv"
        generate.write(source, 1000, 300, 90_000, layout="text-ids", shuffle=True)  # two blocks
        generate.write(old, 50, 40, 500)
        self.old_store = oi.ingest(old, work / "old")
        rng = np.random.default_rng(0)
        array = rng.normal(size=(1500, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(1500, 60))
        array[rng.random(array.shape) < 0.4] = np.nan
        weight = rng.choice([0.5, 1, 4], array.shape)
        self.jobs: dict[str, Callable[..., Any]] = {
            "ingest": partial(oi.ingest, source),
            "overwriting ingest": partial(oi.ingest, source, overwrite=True),
            "compressed ingest": partial(oi.ingest, source, compress=True),
            "soft_impute": partial(oi.soft_impute, source, lams=[400, 200, 100, 60, 45], tol=TOL),
            "fit": partial(oi.fit, source),
            "dense ingest": partial(oi.ingest, array),
            "weighted ingest": partial(oi.ingest, array, weight=weight),
            "dense fit": partial(oi.fit, array),
            "weighted fit": partial(oi.fit, array, weight=weight),
            "fit_ranking": partial(oi.fit_ranking, source),
        }
        self.right: dict[str, Any] = {}
        self.seconds: dict[str, float] = {}
        for name in sorted(names):
            self.right[name] = self.jobs[name](work / name, progress=False)
        stores = (name for name in names if "ingest" in name)
        self.right_objective = {name: self._objective_on(self.right[name]) for name in stores}

    def kill(self, name: str, rng: random.Random) -> str:
        if name not in self.seconds:
            self._prepare(name)
            self.seconds[name] = timed(isolated, partial(self._do, name))[0]
        delay, in_time = self.seconds[name], False
        while not in_time:  # A job that outran its kill is no trial: try an earlier moment.
            self._prepare(name)
            delay = rng.uniform(0, delay)
            in_time, finished = kill_after(delay, partial(self._do, name))
        check = self._after_ingest if "ingest" in name else partial(self._after_fit, finished)
        outcome = isolated(partial(check, name))
        left = Counter(listing(self.target)) - Counter(listing(self.work / name))
        beside = set(self.arena.iterdir()) - {self.target}
        require(not left and not beside, f"scratch files were left: {[*left, *beside]}")
        return outcome

    def hurt(self, name: str, rng: random.Random) -> str:
        self._prepare(name)
        shutil.copytree(self.work / name, self.target)
        how = rng.choice(DAMAGES)
        path = damage(self.target, how, rng).relative_to(self.target)
        check = self._damaged_store if "ingest" in name else self._damaged_run
        try:
            return f"{how}: {isolated(partial(check, name))}"
        except DrillError as error:
            raise DrillError(f"{path} {how}: {error}") from None

    def _prepare(self, name: str) -> None:
        shutil.rmtree(self.arena, ignore_errors=True)
        self.arena.mkdir()
        if name == "overwriting ingest":
            shutil.copytree(self.work / "old", self.target)

    def _do(self, name: str, **keywords: Any) -> Any:
        """Only ever in a child, whose temporary files are thus kept where they can be counted."""
        tempfile.tempdir = str(self.arena)
        return self.jobs[name](self.target, progress=False, **keywords)

    def _after_ingest(self, name: str) -> str:
        right = contents(self.right[name])
        try:
            store = oi.open_store(self.target)
        except oi.OocImputeError as error:
            require(isinstance(error, FileNotFoundError), f"it is not plainly unfinished: {error}")
            require(name != "overwriting ingest", "the old store was lost")
            outcome, again = "unfinished, then done again", self._do(name)
        else:
            store.__wrapped__.verify()
            is_new = same(contents(store), right)
            require(is_new or same(contents(store), contents(self.old_store)), "a mixed store")
            outcome = "the new store was whole" if is_new else "the old store was whole"
            again = self._do(name, overwrite=True)
        require(same(contents(again), right), "the second try gave a wrong store")
        return outcome

    def _after_fit(self, finished: list[float], name: str) -> str:
        kept = {}
        with suppress(FileNotFoundError):
            kept = {self._key(one): self._identity(one) for one in oi.open_run(self.target)}
        lams = {lam for lam, _ in kept}
        require(set(finished) <= lams, f"of the finished λs {finished}, only {lams} remain")
        for model in self._resume(name):
            key = self._key(model)
            untouched = key not in kept or same(self._identity(model), kept[key])
            require(untouched, f"the finished λ = {model.lam} was solved again")
        return "resumed, with finished λs kept" if kept else "resumed from before the first λ"

    @staticmethod
    def _key(model: "oi.Model") -> tuple[float, str]:
        """One λ may have both a plain and a reweighted model, so the checkpoint's name counts."""
        return model.lam, model.__wrapped__.source.group.attrs["key"]

    @staticmethod
    def _identity(model: "oi.Model") -> list[Any]:
        return [*numbers(model), model.__wrapped__.solution.report.seconds]

    def _resume(self, name: str) -> "oi.Run":
        run, right = self._do(name), self.right[name]
        lams = [[model.lam for model in models] for models in (run, right)]
        alike = len(run) == len(right) and np.allclose(*lams, rtol=1e-3)  # λ_max is an estimate
        require(alike, f"the λs are {lams[0]} and not {lams[1]}")
        for model, expected in zip([*run, run.best], [*right, right.best], strict=True):
            check_close(model, expected)
        oi.open_run(self.target).__wrapped__.verify()
        return run

    @staticmethod
    def _objective_on(store: "oi.Store") -> float:
        return oi.soft_impute(store, lams=[100], tol=TOL, progress=False)[0].objective

    def _damaged_store(self, name: str) -> str:
        reopen, answers = partial(oi.open_store, self.target), 0
        with suppress(oi.OocImputeError):
            require(same(contents(reopen()), contents(self.right[name])), "wrong entries or ids")
            answers += 1
        with suppress(oi.OocImputeError):
            require(self._objective_on(reopen()) == self.right_objective[name], "a wrong fit")
            answers += 1
        self._check_noticed(reopen)
        return "reported; reads and fits were right" if answers == 2 else "reported and refused"

    def _damaged_run(self, name: str) -> str:
        reopen = partial(oi.open_run, self.target)
        for place, expected in enumerate(self.right[name]):
            with suppress(oi.OocImputeError):
                require(len(reopen()) == len(self.right[name]), "a model went missing in silence")
                require(same(numbers(reopen()[place]), numbers(expected)), "a wrong model")
        self._check_noticed(reopen)
        try:
            self._resume(name)
        except oi.OocImputeError as error:
            return f"reported; resuming raised {type(error).__name__}"
        return "reported; resuming repaired it"

    @staticmethod
    def _check_noticed(reopen: Callable[[], Any]) -> None:
        with suppress(oi.OocImputeError):
            reopen().__wrapped__.verify()
            raise DrillError("verifying noticed nothing")


def plans(options: argparse.Namespace, work: Path) -> Iterator[tuple[str, Any, Any, int]]:
    """Each kind of trial: its name, its function, the jobs that it takes in turn, and a count."""
    if options.kills or options.damages:
        counts = {KILLED: options.kills, DAMAGED: options.damages}.items()
        used = {
            jobs[(options.seed + n) % len(jobs)] for jobs, count in counts for n in range(count)
        }
        drill = Drill(work, used)
        yield "killed", drill.kill, KILLED, options.kills
        yield "damaged", drill.hurt, DAMAGED, options.damages
    if options.races:
        race = Race(Disk(work / "disk"), work / "on disk")
        yield "raced on a disk", race.trial, JOBS, options.races
    if options.s3_races:
        with serving() as store:
            yield "raced on S3", Race(store, work / "on s3").trial, JOBS, options.s3_races


def trials(options: argparse.Namespace, work: Path) -> Iterator[tuple[str, str, DrillError | None]]:
    """Each trial's subject, outcome and failure. A trial's number is its seed."""
    for verb, trial, names, count in plans(options, work):
        for seed in range(options.seed, options.seed + count):
            name = names[seed % len(names)]
            try:
                yield f"{name}, {verb}", trial(name, random.Random(seed)), None
            except DrillError as error:
                yield f"{name}, {verb}", "FAILED", DrillError(f"{name}, {verb}, {seed=}: {error}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--damages", type=int, default=200)
    parser.add_argument("--races", type=int, default=500, help="on a local disk")
    parser.add_argument("--s3-races", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial of each kind")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    tally: Counter[tuple[str, str]] = Counter()
    with tempfile.TemporaryDirectory() as work:
        for subject, outcome, error in trials(options, Path(work)):
            tally[subject, outcome] += 1
            if error or tally.total() % 50 == 0:
                print(error or f"{tally.total()} trials done", file=sys.stderr)
    table = Table("Fault drill", "what", "outcome", "trials")
    for (subject, outcome), count in sorted(tally.items()):
        table.row(subject, outcome, count)
    failures = sum(count for (_, outcome), count in tally.items() if outcome == "FAILED")
    print(f"\n{tally.total()} trials, {failures} failures")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
