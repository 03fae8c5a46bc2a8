"""Warnings about models that are not the optimum, and what to do about them."""

from typing import Any

import numpy as np

from oocimpute._base.errors import warn
from oocimpute._model import Fitted
from oocimpute._solve import Limits

_AFRESH = "in a new run or with overwrite (--overwrite)"


def warn_of_shortfalls(models: list[Fitted], limits: Limits, dtype: np.dtype[Any]) -> None:
    if capped := [model for model in models if model.report.capped]:
        warn(
            f"max_rank={limits.max_rank} holds the rank down {_where(capped)}, so the optimum is "
            f"not reached and the gap stays open; raise max_rank (--max-rank), {_AFRESH}"
        )
    if short := [model for model in models if not model.report.converged]:
        if any(model.report.passes >= limits.max_passes for model in short):
            remedy = f"in {limits.max_passes:,} passes; raise max_passes (--max-passes)"
        elif dtype.itemsize == 4:
            remedy = "in float32; ingest with dtype='float64' (--dtype float64)"
        else:
            remedy = "in float64; raise λ"
        warn(
            f"tol={limits.tol:g} was not reached {_where(short)} {remedy}, or loosen tol (--tol), "
            f"{_AFRESH}"
        )


def _where(models: list[Fitted]) -> str:
    others = f" and {len(models) - 1} more" if len(models) > 1 else ""
    return f"at λ = {models[0].lam:.6g}{others}"
