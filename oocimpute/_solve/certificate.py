"""When to stop. Never on a small step: only on a closed gap or, failing that, a small gradient."""

import math
from dataclasses import dataclass
from functools import partial

from oocimpute._solve.iterate import Iterate
from oocimpute._solve.lanczos import Spectrum
from oocimpute._solve.objective import Objective
from oocimpute._solve.penalties import ConvexPenalty
from oocimpute._solve.residual import Residual
from oocimpute._solve.search import converge
from oocimpute._solve.step import SparsePlusLowRank, Step

FEW_ENTRIES = 500  # Up to here, more digits cost next to nothing,
_SPARE_ROUNDS = 3  # so the solver goes this many rounds past `tol`,
_ALL_DIGITS = 100  # or until it is within this many machine epsilons.
_PATIENCE = 12  # rounds without a gain before the precision is taken to be used up
_NOISE = 10  # machine epsilons of the objective
_REMNANT = 1e-4  # of the largest component: one round is spent to keep such a one out of the rank
_RUNNERS_UP = 16
_PROGRESS = 0.9  # a distance that falls to this share of the best has gained


@dataclass(frozen=True)
class Limits:
    """A model that `is_scouting` only serves to choose λ. If capped, it may get the gap of 1."""

    tol: float
    max_rank: int
    max_passes: int
    is_scouting: bool = False
    capped_tol: float = 0.0  # where `max_rank` binds, if it is looser than `tol`

    @property
    def stationarity(self) -> float:
        return max(self.tol, self.capped_tol)


@dataclass(frozen=True)
class Certificate:
    """How far a point is from optimal.

    `gap` is `Objective.gap`, which only a convex penalty has. `stationarity` stands in for it
    under a concave penalty or a rank cap. It is shown as "slope", and is not `Penalty.slope`.
    """

    objective: float
    sse: float
    converged: bool
    gap: float | None = None
    stationarity: float | None = None
    capped: bool = False
    runners_up: tuple[float, ...] = ()  # R's largest singular values outside the point's own

    @property
    def distance(self) -> float:
        """The figure that `tol` has to bound."""
        return (self.gap if self.stationarity is None else self.stationarity) or 0.0

    def __str__(self) -> str:
        return f"{'gap' if self.stationarity is None else 'slope'} {self.distance:.1e}"


def certify(
    objective: Objective, filled: SparsePlusLowRank, step: Step, limits: Limits, is_last: bool
) -> Certificate:
    """Judge the point that `filled` was made from, before `step` is taken.

    The gap is a true bound if the solver stops here; else it may be an estimate from below.
    """
    residual, krylov, tol = filled.residual, filled.krylov, limits.tol
    certificate = partial(Certificate, objective.value(residual), residual.sse)
    if not isinstance(objective.penalty, ConvexPenalty):
        slope = stationarity(objective, residual, tol)
        return certificate(slope <= tol and step.keeps_components(), None, slope, step.is_capped)

    def is_decided(below: Spectrum, above: Spectrum) -> bool:
        return objective.gap(residual, above) <= tol or objective.gap(residual, below) > tol

    gap = objective.gap(residual, krylov.from_below)
    is_capped = step.is_capped and step.rank == krylov.rank
    slope = stationarity(objective, residual, limits.stationarity) if is_capped else math.inf
    if is_last or gap <= tol or slope <= limits.stationarity:
        gap = objective.gap(residual, converge(krylov, is_decided))
    if gap <= tol or not is_capped:
        return certificate(gap <= tol, gap, runners_up=tuple(krylov.outer_values[:_RUNNERS_UP]))
    return certificate(slope <= limits.stationarity, gap, slope, capped=True)


def stationarity(objective: Objective, residual: Residual, tol: float) -> float:
    """The gradient among matrices of this rank, relative to ‖R‖."""
    scale = gradient_scale(residual.point, residual.sse, tol)
    return objective.gradient_norm(residual) / scale if scale else 0.0


def gradient_scale(point: Iterate, sse: float, tol: float) -> float:
    """‖R‖, but where the fit is exact, R vanishes with the gradient or is rounding noise."""
    return max(math.sqrt(sse), max(tol, 4 * point.eps / tol) * point.data_norm)


class History:
    """The rounds spent on one penalty, and whether to go on."""

    def __init__(self, point: Iterate, limits: Limits) -> None:
        self._point, self.last_pass = point, point.passes.count + limits.max_passes
        self._spare_rounds = _SPARE_ROUNDS if point.entries <= FEW_ENTRIES else 0
        # A loose gap may pass the last λ's model, which would tell validation nothing new.
        # Reweighting has moved it already.
        self._least_rounds = 2 if limits.is_scouting and not point.metric.is_reweighted else 1
        self._tidies = not limits.is_scouting
        self.rounds = self.setbacks = self._idle_rounds = 0
        self.latest: Certificate | None = None
        self._objective = self._distance = math.inf

    @property
    def is_exhausted(self) -> bool:
        """Of passes, or of precision."""
        return self._point.passes.count >= self.last_pass or self._idle_rounds >= _PATIENCE

    def is_satisfied(self, certificate: Certificate, step: Step) -> bool:
        self._add(certificate)
        if not certificate.converged:
            return False
        d = self._point.d
        if self._tidies and step.rank < len(d) and d[-1] < _REMNANT * d[0]:
            self._tidies = False
            return False
        self._spare_rounds -= 1
        is_enough = self._spare_rounds < 0 and self.rounds >= self._least_rounds
        return is_enough or self._distance <= _ALL_DIGITS * self._point.eps

    def _add(self, certificate: Certificate) -> None:
        objective, distance = certificate.objective, certificate.distance
        noise = _NOISE * self._point.eps * objective
        self.rounds += 1
        self.setbacks += bool(self.latest and objective > self.latest.objective + noise)
        self.latest = certificate
        has_gained = objective < self._objective - noise or distance < _PROGRESS * self._distance
        self._idle_rounds = 0 if has_gained else self._idle_rounds + 1
        if has_gained:
            self._objective = min(objective, self._objective)
            self._distance = min(distance, self._distance)
