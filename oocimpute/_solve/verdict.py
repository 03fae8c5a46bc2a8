"""When to stop. Never on a small step: only on a closed gap or, failing that, a small gradient."""

import math
from dataclasses import dataclass
from functools import partial

from oocimpute._solve.lanczos import Krylov
from oocimpute._solve.penalties import Penalty
from oocimpute._solve.search import converge
from oocimpute._solve.step import Step
from oocimpute._solve.survey import Survey

_FEW_ENTRIES = 500
_PATIENCE = 12  # rounds without a gain before the precision is taken to be used up


@dataclass(frozen=True)
class Verdict:
    objective: float
    sse: float
    converged: bool
    gap: float | None = None
    stationarity: float | None = None
    capped: bool = False

    @property
    def distance(self) -> float:
        """The figure that `tol` has to bound."""
        return (self.gap if self.stationarity is None else self.stationarity) or 0.0

    def __str__(self) -> str:
        return f"{'gap' if self.stationarity is None else 'stationarity'} {self.distance:.1e}"


def judge(
    penalty: Penalty,
    survey: Survey,
    krylov: Krylov,
    step: Step,
    norm: float,
    tol: float,
    is_last: bool,
) -> Verdict:
    """`norm` is ‖R‖₂ from below. The figures are exact if this is the end, else lower bounds."""
    verdict = partial(Verdict, survey.objective(penalty), survey.sse)
    enough = math.inf if is_last else tol
    if not penalty.is_convex:
        stationarity = survey.stationarity(penalty, tol, enough)
        converged = stationarity <= tol and step.keeps_components()
        return verdict(converged, None, stationarity, step.is_capped)

    gap = survey.gap(penalty, norm)
    is_capped = step.is_capped and step.rank == krylov.rank
    slope = survey.stationarity(penalty, tol, enough) if is_capped else math.inf
    if is_last or min(gap, slope) <= tol:

        def is_decided(lower: float, upper: float) -> bool:
            return survey.gap(penalty, upper) <= tol or survey.gap(penalty, lower) > tol

        gap = survey.gap(penalty, converge(krylov, is_decided)[1])
    if gap <= tol or not is_capped:
        return verdict(gap <= tol, gap)
    return verdict(slope <= tol, gap, slope, capped=True)


class History:
    """The rounds spent on one penalty, and what they say about the next."""

    def __init__(self, eps: float, entries: int) -> None:
        self._spare_rounds = 3 if entries <= _FEW_ENTRIES else 0
        self._eps, self._rounds, self._idle_rounds = eps, 0, 0
        self._latest = self._objective = self._distance = math.inf
        self.caution = 1.0  # shortens the long step, each time that it proves too long

    @property
    def has_stalled(self) -> bool:
        return self._idle_rounds >= _PATIENCE

    @property
    def descent_steps(self) -> int:
        """Slow progress means ill-conditioned lines, which more steps for each sweep repay."""
        return min(1 + self._rounds // 7, 8)

    def polishes(self) -> bool:
        """Whether to go on past `tol`: on a tiny matrix, more digits cost next to nothing."""
        self._spare_rounds -= 1
        return self._spare_rounds >= 0 and self._distance > 100 * self._eps

    def add(self, verdict: Verdict) -> None:
        objective, distance = verdict.objective, verdict.distance
        self._rounds += 1
        noise = 10 * self._eps * objective
        if objective > self._latest + noise:
            self.caution = min(2 * self.caution, 64)
        self._latest = objective
        has_gained = objective < self._objective - noise or distance < 0.9 * self._distance
        self._idle_rounds = 0 if has_gained else self._idle_rounds + 1
        if has_gained:
            self._objective = min(objective, self._objective)
            self._distance = min(distance, self._distance)
