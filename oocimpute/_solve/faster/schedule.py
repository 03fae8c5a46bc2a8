"""When each acceleration is used."""

import math
from dataclasses import replace

from oocimpute._solve.certificate import Certificate, History, Limits, stationarity
from oocimpute._solve.faster.descent import Descent, Goal
from oocimpute._solve.faster.long_step import long_step
from oocimpute._solve.iterate import LIGHT, NO_LIGHT_LINES, Iterate
from oocimpute._solve.objective import Objective
from oocimpute._solve.paper import PaperSteps
from oocimpute._solve.step import SparsePlusLowRank, Step

_STAGE = 4  # λ comes down by this factor at most: a leap would overshoot the rank many times
_NEAR = 1.2  # A stage this near the goal is skipped.
_SETTLED = 6  # The rank is settling once a step changes it by under one in this many.
_ROUGH, _FINE, _EXACT = 0.1, 1e-4, 1e-8  # how far a descent reduces the squared gradient
_ROUND_PASSES, _CAPPED_PASSES = 12, 60
_MARGIN = 0.7  # of a tolerance: a descent sees only the short side's part of the gradient
_TRIES = 3
_HARD_ROUNDS, _MOST_ROW_STEPS = 5, 8  # Each so many rounds without an end add a step on the rows.
_MOST_CAUTION = 64
_LIGHT_ERROR = 2e-5  # the relative rounding error that a light line's solution may have


class FasterSteps(PaperSteps):
    """Longer steps, λ in stages, and a descent on the factors between two steps."""

    refines_v = False

    def __init__(self, point: Iterate, seed: int) -> None:
        super().__init__(point, seed)
        self._descent = Descent(point)
        self.restart()

    @property
    def row_steps(self) -> int:  # type: ignore[override]
        return self._descent_row_steps + 1

    def light_limit(self, objective: Objective) -> int:
        """A light line's small system loses digits by the ratio of its data to its ridges."""
        point, problem, lam = self.point, objective.problem, objective.penalty.lam
        if not objective.penalty.is_linear or objective.penalty.reweights:
            return NO_LIGHT_LINES
        size = (
            point.data_norm / math.sqrt(point.entries) * math.sqrt(point.n_long / len(point.short))
        )
        ratio = size * (point.entries / point.n_long) ** problem.alpha / lam if lam else 0
        ratio += 1 / problem.long_ridge if problem.long_ridge else 0
        return LIGHT if LIGHT * ratio * point.eps <= _LIGHT_ERROR else NO_LIGHT_LINES

    def restart(self, lam: float = math.inf, is_capped: bool = False) -> None:
        super().restart(lam, is_capped)
        self._is_capped = is_capped  # whether `max_rank` is known to bind
        self._level = lam  # the λ that the point suits
        # Some lines have yet to be fitted at all, unless reweighting has just descended on them.
        self._is_rough = not self.point.metric.is_reweighted

    def begin(self, objective: Objective, limits: Limits, history: History) -> Certificate | None:
        super().begin(objective, limits, history)
        self._history, self._aim, lam = history, objective, objective.penalty.lam
        is_held = self._is_capped and self.point.rank == limits.max_rank
        if not (is_held and objective.penalty.is_linear and lam <= self._level):
            self._smooth(objective, history.last_pass)
            return None
        # Lanczos could only find components that there is no room for.
        self._level, self._is_rough = lam, False
        for _ in range(_TRIES):
            self._descend(Goal(_CAPPED_PASSES, stationarity=_MARGIN * limits.stationarity))
            residual = self._measured(objective)
            slope = stationarity(objective, residual, limits.stationarity)
            if slope <= limits.stationarity or history.is_exhausted:
                break
        if (
            not limits.is_scouting
            or slope > limits.stationarity
            or self.point.rank < limits.max_rank
        ):
            return None
        return Certificate(objective.value(residual), residual.sse, True, 1.0, slope, capped=True)

    def threshold(self, filled: SparsePlusLowRank) -> Step:
        penalty = self._objective.penalty
        if not penalty.is_linear:
            return super().threshold(filled)
        stage = min(self._level, filled.krylov.from_below.norm) / _STAGE
        lam = stage if stage > _NEAR * penalty.lam else penalty.lam
        self._aim = replace(self._objective, penalty=replace(penalty, lam=lam))
        caution = min(2**self._history.setbacks, _MOST_CAUTION)
        step = long_step(filled, lam, self._limits.max_rank, caution)
        self._is_capped = step.is_capped
        return step

    def take(self, step: Step) -> None:
        rank = self.point.rank
        super().take(step)
        self._is_settling = abs(self.point.rank - rank) <= rank // _SETTLED
        self._level = self._aim.penalty.threshold

    def refine(self) -> None:
        latest, limits = self._history.latest, self._limits
        assert latest is not None
        is_final = self._aim.penalty == self._objective.penalty
        if latest.converged:
            goal = Goal(_ROUND_PASSES, _ROUGH if limits.is_scouting else _EXACT)
        elif is_final and self._is_capped and self._aim.penalty.is_linear:
            goal = Goal(_CAPPED_PASSES, stationarity=_MARGIN * limits.stationarity)
        else:
            # The squared gradient falls as the square of the gap.
            enough = (limits.tol / 2 / max(latest.distance, limits.tol)) ** 2
            reduction = _FINE if is_final and self._is_settling else _ROUGH
            goal = Goal(_ROUND_PASSES * self._descent_row_steps, max(enough, reduction))
        self._descend(goal)

    def residual_norm(self, objective: Objective, precision: float) -> float:
        self._smooth(objective, math.inf)
        return super().residual_norm(objective, precision)

    @property
    def _descent_row_steps(self) -> int:
        """Slow progress means ill-conditioned lines, which more steps in each pass repay.

        So do features: a line that lags behind its prior spoils the gradient of G.
        """
        rounds = self.history.rounds if self.history else 0
        least = 2 if self.point.long_features and rounds else 1
        return min(least + rounds // _HARD_ROUNDS, _MOST_ROW_STEPS)

    def _descend(self, goal: Goal) -> None:
        self._forget()
        passes = min(goal.passes, self._history.last_pass - self.point.passes.count)
        self._descent.run(self._aim, replace(goal, passes=passes), self._descent_row_steps)

    def _smooth(self, objective: Objective, last_pass: float) -> None:
        """Fit new lines and offsets first, or Lanczos would take their residuals for components."""
        point = self.point
        if self._is_rough and point.components.stop and objective.penalty.is_linear:
            passes = min(_ROUND_PASSES, last_pass - point.passes.count)
            self._forget()
            self._descent.run(objective, Goal(passes, _ROUGH if point.rank else _EXACT), 1)
        self._is_rough = False
