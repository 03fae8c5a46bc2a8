"""Warnings about models that are not the optimum, and what to do about them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from oocimpute._base.errors import warn
from oocimpute._model import Learned
from oocimpute._solution import Report
from oocimpute._solve import Limits

_AFRESH = "in a new run or with $overwrite"


Reports = list[tuple[float, Report]]


def reports_of(path: Iterable[Learned]) -> Reports:
    """Walk a path to its end, keeping each λ and its report but no factors."""
    return [(solution.lam, solution.report) for solution in path]


def warn_of_shortfalls(reports: Reports, limits: Limits, dtype: np.dtype[Any]) -> None:
    if capped := [lam for lam, report in reports if report.capped]:
        warn(
            f"max_rank={limits.max_rank} holds the rank down {_where(capped)}, so the model is not "
            "certified as the optimum. It is ready to use, but one of a higher rank could fit the "
            "entries more closely, and may or may not predict better",
            f"to find out, raise $max_rank, {_AFRESH}",
            overwrite=True,
        )
    if short := [(lam, report.passes) for lam, report in reports if not report.converged]:
        lams, passes = zip(*short, strict=True)
        values: dict[str, Any] = {"overwrite": True, "dtype": "float64"}
        if max(passes) >= limits.max_passes:
            means, remedy = f"{limits.max_passes:,} passes", "raise $max_passes"
        else:
            means, remedy = dtype.name, "ingest with $dtype" if dtype.itemsize == 4 else "raise λ"
        warn(
            f"tol={limits.tol:g} was not reached {_where(list(lams))} in {means}",
            f"{remedy}, or loosen $tol, {_AFRESH}",
            **values,
        )


def _where(lams: list[float]) -> str:
    others = f" and {len(lams) - 1} more" if len(lams) > 1 else ""
    return f"at λ = {lams[0]:.6g}{others}"
