"""Run each command that takes --memory at the least budget that it accepts, and at twice that.

A case starts with just the libraries' share, and follows the amounts that the refusals name. It
fails if a peak is above the budget, even that of a refusal, or if a named amount is not enough.
Cases may be patterns, such as 'fit-*' or '*-text'.
"""

import os
import re
import resource
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from oocimpute._base.budget import LIBRARY_BYTES, parse_memory
from tools._harness import (
    ChildError,
    Measured,
    Table,
    chosen,
    measure_command,
    megabytes,
    parser_of,
)
from tools.drills import _inputs

SHAPES = ("tall", "wide", "text")
NAMED_AMOUNT = re.compile(r"at\s+least\s+([\d.]+[kMGT]B)")
BRIEF = ["--max-rank", "24", "--max-passes", "8"]  # A fit's peak comes with its first steps.


class Input(NamedTuple):
    """A file that is made at its first use, and kept in the work folder."""

    write: Callable[[Path, str, float], None]
    shape: str
    suffix: str = ".csv"

    def path(self, options: Namespace) -> Path:
        path = options.work / f"{self.write.__name__}-{self.shape}-{options.scale:g}{self.suffix}"
        if not path.exists():
            self.write(
                unfinished := cleared(path.with_stem("unfinished")), self.shape, options.scale
            )
            unfinished.rename(path)
        return path


class Case(NamedTuple):
    """`refusals` is one, and one more for each size that only reading the input can tell."""

    words: list[str | Input]
    output: str = "out.zarr"
    refusals: int = 1


def store(path: Path, shape: str, scale: float) -> None:
    source = Input(_inputs.ratings, shape).path(Namespace(work=path.parent, scale=scale))
    measure_command([sys.executable, "-m", "oocimpute", "ingest", source, "-o", path], 2)


def all_cases() -> dict[str, Case]:
    cases, stored = {}, partial(Input, store, suffix=".zarr")
    methods = {
        "fit": [],
        "soft": ["--method", "soft", "--lam", "5"],
        "hard": ["--method", "hard", "--ranks", "24"],
        "ranking": ["--method", "ranking"],
    }
    for shape in SHAPES:
        table = Input(_inputs.table, shape)
        skip = ["--skip-cols", "comment"] * (shape == "text")
        side = "row" if shape == "tall" else "col"
        features = ["--lam", "5", f"--{side}-features", Input(_inputs.features, shape)]
        cases[f"ingest-{shape}"] = Case(["ingest", Input(_inputs.ratings, shape)], refusals=2)
        cases[f"table-{shape}"] = Case(["ingest", table, "--format", "wide", *skip], refusals=2)
        for name, flags in methods.items():
            cases[f"{name}-{shape}"] = Case(["fit", stored(shape), *BRIEF, *flags])
        cases[f"features-{shape}"] = Case(["fit", stored("wide"), *BRIEF, *features])
        cases[f"impute-{shape}"] = Case(["impute", table, *skip], "out.csv", 3)
    for kind in ("zarr", "npy", "parquet"):
        source = Input(_inputs.array, kind, f".{kind}")
        cases[f"impute-{kind}"] = Case(["impute", source], f"out.{kind}", 3)
    return dict(sorted(cases.items()))


def cleared(path: Path) -> Path:
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    return path


def attempt(case: Case, budget: int, options: Namespace) -> Measured:
    words = [word.path(options) if isinstance(word, Input) else word for word in case.words]
    flags = ["-o", cleared(options.work / case.output), "--memory", budget]
    flags += ["--threads", options.threads] * (words[0] != "ingest")
    command = [sys.executable, "-m", "oocimpute", *words, *flags]
    return measure_command(command, options.threads, may_fail=True)


def drill(name: str, case: Case, options: Namespace, table: Table) -> bool:
    """Whether every promise was kept."""
    budget, refusals, accepted, is_sound = LIBRARY_BYTES, 0, 0, True
    if options.cold:
        os.environ["NUMBA_CACHE_DIR"] = str(cleared(options.work / "kernels"))
    while accepted < 2:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        done = attempt(case, budget, options)
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        named = done.failure and NAMED_AMOUNT.search(done.failure)
        if done.failure and not named:
            raise ChildError(done.failure)
        refusals, accepted = refusals + bool(named), accepted + (not named)
        is_short = named and (accepted or refusals > case.refusals)
        faults = ["over the budget"] * (done.peak > budget) + ["not enough"] * bool(is_short)
        outcome = f"needs {named[1]}" if named else "done"
        table.row(name, megabytes(budget), megabytes(done.peak), outcome, cpu, ", ".join(faults))
        is_sound &= not faults
        if is_short:
            break
        budget = parse_memory(named[1]) if named else 2 * budget
    return is_sound


def main() -> None:
    cases = all_cases()
    parser = parser_of(__doc__, cases)
    parser.add_argument("--cold", action="store_true", help="compile the kernels in each case")
    options = parser.parse_args()
    options.work = options.work.resolve() / "memory"
    options.work.mkdir(parents=True, exist_ok=True)
    table, failed = Table("Budgets", "case", "budget", "peak", "outcome", "CPU, s", "fault"), []
    for name in chosen(cases, options):
        try:
            failed += [name] * (not drill(name, cases[name], options, table))
        except ChildError as error:
            print(f"{name} failed: {error}", flush=True)
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
