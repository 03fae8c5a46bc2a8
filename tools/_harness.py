"""What the tools share: options, measured child processes and Markdown tables.

Only the standard library is imported here, so that a child's memory is its job's alone.
"""

import argparse
import fnmatch
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
_DAY = 86_400.0


class ChildError(Exception):
    """A measured process failed."""


class OverLimitError(ChildError):
    """A measured process was stopped at its time limit."""

    def __init__(self, limit: float, output: str) -> None:
        super().__init__(f"stopped after {limit:g} s")
        self.output = output


@dataclass(frozen=True)
class Measured:
    seconds: float  # of the whole process
    peak: int  # resident bytes, mapped pages included
    disk_read: int  # bytes that the page cache did not hold
    result: Any = None
    failure: str | None = None  # of a command that was allowed to fail


def measure_command(
    command: Sequence[object], threads: int, limit: float = _DAY, may_fail: bool = False
) -> Measured:
    """Run a command with its BLAS and OpenMP held to `threads`."""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report")
        launch = [sys.executable, "-I", "-S", ROOT / "tools" / "_launch.py", report, limit]
        done = subprocess.run(
            [str(word) for word in (*launch, *command)],
            cwd=ROOT,
            env=os.environ | limits,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise ChildError(f"{command[0]} did not start: {done.stderr[-300:]}")
        status, seconds, peak, disk_read = json.loads(report.read_text())
    if status and seconds >= limit:
        raise OverLimitError(limit, done.stdout)
    failure = f"exit status {status}: {done.stderr[-3000:]}" if status else None
    if failure and not may_fail:
        raise ChildError(failure)
    return Measured(seconds, peak, disk_read, done.stdout, failure)


def measure(job: Callable[..., Any], *args: Any, threads: int, limit: float = _DAY) -> Measured:
    """Call a module-level function in a new process; its return value is the `result`."""
    spec = sys.modules[job.__module__].__spec__  # has the true name even of `__main__`
    assert spec is not None
    with tempfile.TemporaryDirectory() as folder:
        message = Path(folder, "message")
        message.write_bytes(pickle.dumps((spec.name, job.__name__, args)))
        cost = measure_command([sys.executable, "-m", "tools._harness", message], threads, limit)
        return replace(cost, result=pickle.loads(message.read_bytes()))


def timed(call: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*args, **keywords)
    return time.perf_counter() - start, result


class Table:
    """A Markdown table whose rows are printed as they come."""

    def __init__(self, title: str, *headings: str) -> None:
        print(f"\n### {title}\n")
        self.row(*headings)
        self.row(*["---"] * len(headings))

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else "" if value is None else str(value)


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def parser_of(description: str | None, cases: Iterable[str]) -> argparse.ArgumentParser:
    """The options of every benchmark: its cases, where inputs are kept, their size, threads."""
    names = list(cases)

    def case(name: str) -> str:
        if not fnmatch.filter(names, name):
            raise argparse.ArgumentTypeError(f"choose from {', '.join(names)}")
        return name

    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="*", type=case, default=names, help=f"{', '.join(names)} (default: all)")
    add("--work", type=Path, default=ROOT / "build" / "bench", help="inputs are kept here")
    add("--scale", type=float, default=1.0, help="this share of each generated case's entries")
    add("--threads", type=int, default=2)
    return parser


def chosen(cases: Iterable[str], options: argparse.Namespace) -> list[str]:
    """A case is asked for by its name, or by a pattern."""
    return [name for pattern in options.cases for name in fnmatch.filter(cases, pattern)]


def run_cases(cases: dict[str, Callable[[Any], None]], options: argparse.Namespace) -> None:
    """Run the chosen cases. One that fails is reported and does not stop the others."""
    import numpy  # noqa: F401  (loads the BLAS that is described below)
    from threadpoolctl import threadpool_info

    warnings.simplefilter("ignore")  # Pass limits, rank caps and unknown ids are all on purpose.
    options.work = options.work.resolve()
    options.work.mkdir(parents=True, exist_ok=True)
    kernels = {str(pool.get("architecture", pool["internal_api"])) for pool in threadpool_info()}
    print(
        f"{options.threads} threads on {os.cpu_count()} cores, BLAS kernels "
        f"{', '.join(sorted(kernels))}, load {os.getloadavg()[0]:.1f}, scale {options.scale:g}"
    )
    failed = []
    for name in chosen(cases, options):
        try:
            seconds, _ = timed(cases[name], options)
            print(f"[{name} took {seconds:.0f} s]", file=sys.stderr)
        except ChildError as error:
            print(f"\n{name} failed: {error}", flush=True)
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


def _serve(message: Path) -> None:
    module, name, args = pickle.loads(message.read_bytes())
    message.write_bytes(pickle.dumps(getattr(import_module(module), name)(*args)))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
