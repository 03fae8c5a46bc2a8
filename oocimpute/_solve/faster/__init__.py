"""The accelerations of the paper's iteration. docs/method.md derives each."""

from oocimpute._solve.faster.descent import Descent, Goal
from oocimpute._solve.faster.schedule import FasterSteps

__all__ = ["Descent", "FasterSteps", "Goal"]
