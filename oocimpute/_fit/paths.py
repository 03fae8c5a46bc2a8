"""The paper's paths: Soft-Impute, and the concave penalties that start from it."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from oocimpute._fit.grid import RATIO
from oocimpute._fit.session import Session
from oocimpute._run import lam_key
from oocimpute._solution import Solution
from oocimpute._solve import Limits, Nuclear, Penalty, Rank, unshrink

_SOFT_START = "soft"  # the Soft-Impute path that concave ones start from is kept as progress
_START_TOL = 1e-3


def soft_path(session: Session, lams: Iterable[float], unshrunk: bool) -> None:
    def find(key: str, lam: float) -> Solution:
        session.resume(key)
        solution = session.solve(key, Nuclear(lam))
        return _unshrunk(session, solution) if unshrunk else solution

    for lam in lams:
        session.model(lam_key(lam), partial(find, lam_key(lam), lam))


def concave_path(session: Session, penalties: Iterable[Penalty]) -> None:
    """Each starts from the unshrunk Soft-Impute solution that has the same threshold."""

    def find(key: str, penalty: Penalty) -> Solution:
        if not session.resume(key):
            _start_from_soft(session, [penalty.threshold], session.limits.max_rank)
        return session.solve(key, penalty)

    for penalty in penalties:
        session.model(lam_key(penalty.lam), partial(find, lam_key(penalty.lam), penalty))


def rank_path(session: Session, ranks: list[int]) -> None:
    """Each starts from the first unshrunk Soft-Impute solution on the grid that has its rank."""
    lam_max = session.lam_max()

    def find(key: str, rank: int) -> Solution:
        if not session.resume(key):
            _start_from_soft(session, [lam_max * RATIO**step for step in range(1, 32)], rank)
        solution = session.solve(key, Rank(0), replace(session.limits, max_rank=rank))
        return replace(solution, report=replace(solution.report, capped=False))

    for rank in ranks:
        session.model(f"rank-{rank}", partial(find, f"rank-{rank}", rank))


def _start_from_soft(session: Session, lams: list[float], wanted_rank: int) -> None:
    """Go on down the Soft-Impute path through `lams`, until it has the rank."""
    if session.resume(_SOFT_START) and session.start is not None:
        reached = session.start().lam
    else:
        reached = math.inf
        if session.models:  # The point is a concave solution, or none at all.
            session.start = None
            session.solver.clear()
    limits = session.limits
    room = min(limits.max_rank, 2 * wanted_rank + 10) if len(lams) > 1 else limits.max_rank
    limits = Limits(max(limits.tol, _START_TOL), room, limits.max_passes)
    for lam in [lam for lam in lams if lam <= reached] or lams[-1:]:
        soft = session.solve(_SOFT_START, Nuclear(lam), limits)
        if len(soft.d) >= wanted_rank:
            break
    session.writer.save_progress(_SOFT_START, soft)
    saved = session.writer.progress(_SOFT_START) or soft
    session.start = lambda: _unshrunk(session, saved)


def _unshrunk(session: Session, solution: Solution) -> Solution:
    store = session.store
    return unshrink(store.blocks, solution, store.axes.transposed, session.options.threads)
