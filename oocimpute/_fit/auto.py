"""The full problem, with every setting chosen from the data."""

from dataclasses import dataclass, replace
from functools import partial

from oocimpute._fit.grid import descending_grid
from oocimpute._fit.scaling import column_units
from oocimpute._fit.session import Session
from oocimpute._model import Fitted
from oocimpute._run import BEST, lam_key, read_run
from oocimpute._solution import Problem, Solution
from oocimpute._solve import Nuclear, tune_ridges

SCOUTING_TOL = 1e-2  # validation error has settled to four digits by then
_FIRST_RIDGE = 4.0
# A column's centre is the mean of whichever rows it has. Its offset must be free to correct that.
_CENTRED_RIDGE = 0.01
_HEADROOM = 1.01  # λ_max rests on offsets that are not quite final, and the path starts at rank 0
_UNVALIDATED = 0.25  # the share of λ_max that is used when no entries can be spared


@dataclass(frozen=True)
class Terms:
    mean: bool
    row_offsets: bool
    col_offsets: bool
    alpha: float
    scale: bool
    clip: bool

    def made(self, model: Fitted) -> bool:
        """Whether the model solves this problem, so that its λ means the same here."""
        problem = model.solution.problem
        sides = (problem.long_ridge is not None, problem.short_ridge is not None)
        offsets = sides[::-1] if model.axes.transposed else sides
        theirs = (problem.has_mean, *offsets, problem.alpha, problem.col_scales is not None)
        return theirs == (self.mean, self.row_offsets, self.col_offsets, self.alpha, self.scale)


def auto_path(
    session: Session, terms: Terms, lams: list[float] | None, path_tol: float, is_update: bool
) -> None:
    """An update keeps the λ and the ridges of the warm start."""
    stats = session.store.stats
    clip = (stats.min, stats.max) if terms.clip else None
    problem = _problem(session, terms)
    session.pose(problem)
    earlier = session.warm_start if is_update else None
    ridges = session.noted("offset_ridges", lambda: _ridges(session, earlier))
    problem = session.solver.point.problem = replace(problem, **ridges)
    if lams is None and not session.is_validated:
        lams = [earlier.lam if earlier and earlier.lam else _UNVALIDATED * session.lam_max()]

    def find(key: str, lam: float, tol: float) -> Solution:
        session.resume(key)
        limits = replace(session.limits, tol=tol)
        return replace(session.solve(key, Nuclear(lam), limits), clip=clip)

    for lam in lams or descending_grid(session, _HEADROOM):
        session.model(lam_key(lam), partial(find, lam_key(lam), lam, path_tol))
    if session.holdout is None:
        return

    path = read_run(session.writer.location).path  # with the λs of earlier calls
    best = min(reversed(path), key=lambda model: model.report.validation_rmse or 0.0)
    if (refit := session.writer.finished(BEST)) and refit.lam != best.lam:
        session.writer.discard(BEST)

    def refit_on_all() -> Solution:
        session.pose(replace(problem, holdout=None))
        session.start = best.load
        return find(BEST, best.lam, session.limits.tol)

    # Only what the user gets is worth a warning; the path's end overshoots on purpose.
    session.models.clear()
    session.model(BEST, refit_on_all)


def _problem(session: Session, terms: Terms) -> Problem:
    col_ridge = _CENTRED_RIDGE if terms.scale else _FIRST_RIDGE
    ridges = [_FIRST_RIDGE if terms.row_offsets else None, col_ridge if terms.col_offsets else None]
    long_ridge, short_ridge = ridges[::-1] if session.store.axes.transposed else ridges
    centres, scales = column_units(session.store) if terms.scale else (None, None)
    return Problem(
        terms.mean, long_ridge, short_ridge, terms.alpha, session.holdout, centres, scales
    )


def _ridges(session: Session, earlier: Solution | None) -> dict[str, float]:
    """Those of an earlier model that is being brought up to date, or else tuned ones."""
    point = session.solver.point
    sides = [side for side in ("long_ridge", "short_ridge") if getattr(point.problem, side)]
    if point.problem.col_centres is not None:
        sides = [side for side in sides if (side == "long_ridge") != session.store.axes.transposed]
    if earlier is not None:
        return {side: getattr(earlier.problem, side) for side in sides}
    tuned = tune_ridges(point, sides) if sides else point.problem
    return {side: getattr(tuned, side) for side in sides}
