"""A nuclear norm that keeps the noise out, but hardly shrinks the directions already found.

The short side's metric is stretched along those directions. The problem is still a nuclear norm's,
so it is convex and has the same certificate. docs/method.md derives the stretches.
"""

from dataclasses import dataclass

import numpy as np

from oocimpute._solution import Problem
from oocimpute._solve.faster import Descent, Goal
from oocimpute._solve.iterate import LONG_OFFSETS, Iterate
from oocimpute._solve.objective import Objective
from oocimpute._solve.penalties import Penalty

KNEE = 0.28  # the strength up to which a component is shrunk in full; see `strengths`
# The slope then falls as this power of d. A Gaussian prior would give 1, but then all components
# would have one size in the metric, and its SVD would mix the strong with the weak.
_POWER = 0.75
_SHRINKING_ROUNDS = 50
_OUTGROWN = 1.5
_USUAL_GOAL = Goal(passes=12, reduction=1e-3)
_MOST_STRETCH = 0.1  # times ε^-½: the metric's own rounding grows as the square of a stretch


def strengths(d: np.ndarray, lam: float, share_seen: float) -> np.ndarray:
    """By how much each component's singular value in the residual would exceed λ, over λ."""
    return share_seen * d / lam


@dataclass(frozen=True)
class Tapered(Penalty):
    """λd up to the knee; then the slope falls as a power of d, to no less than `least` times λ."""

    knee: float
    least: float

    @classmethod
    def at(cls, point: Iterate, lam: float) -> "Tapered":
        share_seen = point.entries / point.n_long / len(point.short)
        return cls(lam, KNEE * lam / share_seen, point.eps**0.5 / _MOST_STRETCH)

    def slope(self, d: np.ndarray) -> np.ndarray:
        return self.lam * (self.knee / self._bent(d)) ** _POWER

    def value(self, d: np.ndarray) -> float:
        bent, slopes = self._bent(d), self.slope(d)
        at_bend = (slopes * bent - _POWER * self.lam * self.knee) / (1 - _POWER)
        return float(np.sum(at_bend + slopes * (d - bent)))

    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        d = singular_values
        for _ in range(_SHRINKING_ROUNDS):  # d = s − φ'(d), approached from above
            d = np.maximum(singular_values - self.slope(d), 0)
        return d

    def _bent(self, d: np.ndarray) -> np.ndarray:
        return d.clip(self.knee, self.knee * self.least ** (-1 / _POWER))


def goal_for(tol: float) -> Goal:
    """A tight `tol` pins the metric down too, so that another start leads to the same problem."""
    return Goal(_USUAL_GOAL.passes * 10, tol) if tol < _USUAL_GOAL.reduction else _USUAL_GOAL


def is_outgrown(point: Iterate, lam: float) -> bool:
    """Whether some component is now due a much greater stretch than it has."""
    stretches = point.stretches()
    due = lam / Tapered.at(point, lam).slope(point.d * stretches)
    return bool(np.any(due > _OUTGROWN * stretches))


def reweight(point: Iterate, lam: float, problem: Problem, goal: Goal) -> None:
    """Refine the point's components under the tapered penalty, and stretch the metric along them.

    A stretch of λ over that penalty's slope makes the point stationary for the nuclear norm too.
    """
    point.stretch(None)
    if not point.rank:
        return
    tapered = Tapered.at(point, lam)
    objective = Objective(tapered, problem)
    Descent(point).run(objective, goal, row_steps=1)
    point.balance(point.solve_rows(objective.ridges(point, LONG_OFFSETS), 1, True).gram)
    point.stretch(lam / tapered.slope(point.d))
