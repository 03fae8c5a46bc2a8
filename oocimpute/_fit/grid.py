"""The default λs: a geometric grid down from λ_max, for as long as it is worth going on."""

from collections.abc import Iterator

from oocimpute._fit.session import Session
from oocimpute._model import Fitted

RATIO = 0.8
_LENGTH = 20  # down to 0.014 λ_max
_LONGEST = 42  # down to 0.0001 λ_max, while validation error keeps falling
_GAIN = 2e-4  # a smaller relative fall in validation error counts as none
_PATIENCE = 3


def descending_grid(session: Session, headroom: float = 1.0) -> Iterator[float]:
    """Each λ is given after the model of the one before has joined `session.models`."""
    lam_max = session.lam_max()
    for step in range(_LONGEST if lam_max else 1):
        yield float(f"{lam_max * RATIO**step:.4g}") if step else headroom * lam_max
        models = session.models
        if models[-1].report.validation_rmse is not None:
            if _has_turned(models):
                return
        elif models[-1].report.capped or step + 1 == _LENGTH:
            return


def _has_turned(models: list[Fitted]) -> bool:
    """One step without a gain is enough where steps are dear: at a grown or capped rank."""
    errors = [model.report.validation_rmse or 0.0 for model in models]
    best = 0
    for place, error in enumerate(errors):
        if error < (1 - _GAIN) * errors[best]:
            best = place
    idle = len(models) - 1 - best
    is_dear = models[-1].report.capped or models[-1].rank >= models[best].rank + 20
    return idle >= (1 if is_dear else _PATIENCE)
