"""Calls of the library that the benchmarks measure, each in a process of its own."""

import statistics
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

import oocimpute as oi
from tools._harness import timed


@dataclass(frozen=True)
class Step:
    """One model of a path."""

    lam: float
    rank: int
    objective: float
    gap: float | None
    passes: int
    seconds: float


def steps_of(run: "oi.Run") -> list[Step]:
    return [Step(*(line[field.name] for field in fields(Step))) for line in run.summary()]


@dataclass(frozen=True)
class Fitted:
    seconds: float  # of the whole call
    steps: list[Step]
    save_seconds: float | None = None

    @property
    def last(self) -> Step:
        return self.steps[-1]

    @property
    def passes(self) -> int:
        return sum(step.passes for step in self.steps)

    @property
    def seconds_a_pass(self) -> float:
        return sum(step.seconds for step in self.steps) / self.passes


def ingest(source: Any, store: Path, keywords: dict[str, Any]) -> float:
    """Seconds to ingest a file, or what the function `source` returns."""
    return timed(oi.ingest, source() if callable(source) else source, store, **keywords)[0]


def fit(
    method: str, store: Path, keywords: dict[str, Any], keep: Path | None = None, repeats: int = 1
) -> Fitted:
    """Time a fit (the median of the repeats) with its kernels loaded, and keep its last model."""
    load_kernels(method, keywords.get("scheduler"))
    times = []
    for _ in range(repeats):
        seconds, run = timed(getattr(oi, method), store, progress=False, **keywords)
        times.append(seconds)
    save_seconds = timed(run[-1].save, keep)[0] if keep else None
    return Fitted(statistics.median(times), steps_of(run), save_seconds)


def load_kernels(method: str, scheduler: Any = None) -> None:
    """Compile, or load from the cache, by fitting a small matrix."""
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(400, 3)) @ rng.normal(size=(3, 250))).astype(np.float32)
    matrix[rng.random(matrix.shape) < 0.8] = np.nan  # Any fuller, and its blocks would be dense.
    brief = {"max_rank": 4} if method == "fit_ranking" else {"lams": [50.0], "max_passes": 12}
    getattr(oi, method)(matrix, scheduler=scheduler, progress=False, **brief)


def unshrink(run: Path) -> float:
    return timed(oi.open_run(run)[-1].unshrink)[0]


def verify(store: Path) -> float:
    return timed(oi.open_store(store).__wrapped__.verify)[0]


def sgemm() -> float:
    """GFlop/s of a dense float32 product, the best of five."""
    square = np.ones((2500, 2500), np.float32)
    return 2 * len(square) ** 3 / 1e9 / min(timed(np.matmul, square, square)[0] for _ in range(5))
