"""The least nuclear norm with SSE at most δ: the Soft-Impute solution whose SSE is δ."""

import math
from dataclasses import replace

from oocimpute._base.errors import ConflictError
from oocimpute._ratings.paths import PlainPaths
from oocimpute._solution import Solution
from oocimpute._solve import Nuclear

_KEY = "delta"
_WINDOW = 1e-3  # the SSE ends between (1 - this) δ and δ
_TRIES = 80


def constrained(paths: PlainPaths, delta: float) -> Solution:
    return paths.job.checkpoints.kept(_KEY, lambda: _search(paths, delta))


def _search(paths: PlainPaths, delta: float) -> Solution:
    """The secant method on log SSE against log λ, which rises smoothly, kept in a bracket."""
    lam_max, limits, start = paths.lam_max(), paths.limits, paths.job.writer.progress(_KEY)
    lam, start = (start.lam, start) if start else (lam_max, paths.warm_start)
    target = math.log(delta * (1 - _WINDOW / 2))
    tried: list[tuple[float, float]] = []
    low, high = -math.inf, math.log(lam_max or 1)
    passes, seconds = 0, 0.0
    for _ in range(_TRIES):
        start = solution = paths.solve(_KEY, Nuclear(lam), limits, start)
        report = solution.report
        passes, seconds = passes + report.passes, seconds + report.seconds
        if report.sse <= delta and (report.sse >= (1 - _WINDOW) * delta or lam >= lam_max):
            return replace(solution, report=replace(report, passes=passes, seconds=seconds))
        at, error = math.log(lam), math.log(max(report.sse, 1e-300)) - target
        if tried and error == tried[-1][1]:  # The last solution was within tol here too.
            limits = replace(limits, tol=limits.tol / 4)
            continue
        low, high = (low, at) if error > 0 else (at, high)
        if high - low < _WINDOW / 20:  # Closed on the noise of inexact solutions: sharpen them.
            low, high = low - 10 * _WINDOW, min(high + 10 * _WINDOW, math.log(lam_max))
            limits = replace(limits, tol=limits.tol / 4)
        if error > 0 and lam < 1e-9 * lam_max:
            break
        tried.append((at, error))
        lam = math.exp(_next_try(tried, low, high))
    raise ConflictError(
        f"found no solution with an SSE just below delta={delta:g}: the last had {report.sse:g} "
        f"at rank {len(solution.d)}",
        "raise $delta or $max_rank, or use $dtype",
        dtype="float64",
    )


def _next_try(tried: list[tuple[float, float]], low: float, high: float) -> float:
    at, error = tried[-1]
    slope = 2.0  # the SSE of a fixed rank goes as λ²
    if len(tried) > 1 and at != tried[-2][0]:
        slope = min(max((error - tried[-2][1]) / (at - tried[-2][0]), 1e-3), 2.0)
    guess = max(at - error / slope, at - 1)
    return guess if low < guess < high else (max(low, high - 2) + high) / 2
