"""The paper's own iteration, which `faster` builds on."""

from oocimpute._solve.certificate import Certificate, History, Limits
from oocimpute._solve.iterate import NO_LIGHT_LINES, Iterate
from oocimpute._solve.objective import Objective
from oocimpute._solve.residual import Residual
from oocimpute._solve.search import Search, explore
from oocimpute._solve.step import SparsePlusLowRank, Step, thresholded


class PaperSteps:
    """The parts of a round of `loop.minimise`. Only the thresholded SVD moves the point."""

    refines_v = True
    row_steps = 0

    def __init__(self, point: Iterate, seed: int) -> None:
        self.point, self._search = point, Search(len(point.short), seed)
        self.history: History | None = None
        # Of the present point. They do not depend on λ, so the next one begins with them.
        self.residual: Residual | None = None
        self._filled: SparsePlusLowRank | None = None

    def light_limit(self, objective: Objective) -> int:
        """The most entries of a long line that is solved afresh in each pass, not stored."""
        return NO_LIGHT_LINES

    def restart(self, lam: float, is_capped: bool) -> None:
        """The point was set from outside, to one that suits `lam`."""
        self._forget()

    def begin(self, objective: Objective, limits: Limits, history: History) -> Certificate | None:
        """Take up an objective. A certificate means that no round is needed."""
        self._objective, self._limits, self.history = objective, limits, history
        return None

    def fill_in(self) -> SparsePlusLowRank:
        if self._filled is None:
            residual = self._measured(self._objective)
            self.point.passes.tidy()
            self._filled = SparsePlusLowRank(residual, self._search.begin(residual, self.refines_v))
        room = self._limits.max_rank - self.point.rank
        explore(self._filled.krylov, self._objective.penalty.threshold, room)
        return self._filled

    def threshold(self, filled: SparsePlusLowRank) -> Step:
        return thresholded(filled, self._objective.penalty, self._limits.max_rank)

    def take(self, step: Step) -> None:
        if self._filled and self._filled.krylov.depth > step.depth:  # The certificate saw more.
            step = self.threshold(self._filled)
        self._search.remember(step.runners_up, step.rank - self.point.rank)
        step.take()
        self._forget()

    def refine(self) -> None:
        """Improve the point between two steps."""

    def residual_norm(self, objective: Objective, precision: float) -> float:
        return self._search.largest_singular_value(self._measured(objective), precision)

    def drop_basis(self) -> None:
        self._filled = None

    def _measured(self, objective: Objective) -> Residual:
        self.residual = self.residual or objective.residual(self.point, self.row_steps)
        return self.residual

    def _forget(self) -> None:
        self.residual = self._filled = None
