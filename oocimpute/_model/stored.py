"""The arrays and attributes of a `Solution` on disk."""

from dataclasses import asdict
from typing import Any

import numpy as np

from oocimpute._base.threads import thread_pool
from oocimpute._disk import Draft, Group
from oocimpute._solution import (
    ColdLines,
    FeatureWeights,
    Holdout,
    Prior,
    Problem,
    Report,
    Rows,
    Solution,
    SparseRows,
)

_LOADED_BYTES = 32 << 20  # A larger long factor stays on disk.
_WORTHWHILE_SAVING = 8 << 20  # bytes; short of that, the long factor is written plainly


def write_factors(draft: Draft, solution: Solution) -> None:
    problem = solution.problem
    arrays = {
        "short": solution.short,
        "long_offsets": solution.long_offsets,
        "short_offsets": solution.short_offsets,
        "col_centres": problem.col_centres,
        "col_scales": problem.col_scales,
        "reweighting": problem.reweighting,
    }
    with thread_pool(1) as beside:  # The long side takes passes, which need not wait for these.
        given = {name: array for name, array in arrays.items() if array is not None}
        written = beside.map(draft.write, given, given.values())
        _write_long(draft, solution)
        list(written)
    for name, cold in (("long_cold", solution.long_cold), ("short_cold", solution.short_cold)):
        if cold is not None:
            draft.write(f"{name}/numbers", cold.numbers)
            draft.write_rows(f"{name}/factor", cold.factor)
            if cold.offsets is not None:
                draft.write(f"{name}/offsets", cold.offsets)
    for name, prior in (("long_prior", solution.long_prior), ("short_prior", solution.short_prior)):
        if prior is not None:
            draft.write_rows(f"{name}/table", prior.table)
            draft.write(f"{name}/centre", prior.centre)
            draft.write(f"{name}/loadings", np.column_stack([prior.offsets, prior.factor]))


def attributes_of(solution: Solution) -> dict[str, Any]:
    """Vectors as short as the rank are among them, since every array costs files to flush."""
    problem = solution.problem
    return {
        "shrunk_d": solution.shrunk_d,
        "ridge": solution.ridge,
        "mean": solution.mean,
        "clip": solution.clip,
        "problem": {
            "has_mean": problem.has_mean,
            "long_ridge": problem.long_ridge,
            "short_ridge": problem.short_ridge,
            "alpha": problem.alpha,
            "holdout": problem.holdout and asdict(problem.holdout),
            "features": problem.features and problem.features._asdict(),
        },
    }


def _write_long(draft: Draft, solution: Solution) -> None:
    long = solution.long
    is_sparse = isinstance(long, SparseRows) and long.short is solution.short
    if not (isinstance(long, SparseRows) and is_sparse and long.saving >= _WORTHWHILE_SAVING):
        draft.write_rows("long", getattr(long, "plain", None) or long)
        return
    draft.write("light/lengths", long.lengths)
    draft.write("light/mix", long.mix)
    draft.write_rows("light/indices", long.indices)
    draft.write_rows("light/coefficients", long.coefficients)
    draft.write_rows("heavy", long.stored)


def read_factors(group: Group, lam: float, d: np.ndarray, report: Report) -> Solution:
    attrs, short = group.attrs, group.read("short")
    terms = dict(attrs["problem"])
    holdout, weights = terms.pop("holdout"), terms.pop("features", None)
    return Solution(
        lam=lam,
        long=_long(group, short),
        d=d,
        short=short,
        ridge=np.array(attrs["ridge"], np.float64),
        report=report,
        problem=Problem(
            **terms,
            holdout=holdout and Holdout(**holdout),
            col_centres=_optional(group, "col_centres"),
            col_scales=_optional(group, "col_scales"),
            reweighting=_optional(group, "reweighting"),
            features=weights and FeatureWeights(**weights),
        ),
        mean=attrs["mean"],
        long_offsets=_optional(group, "long_offsets"),
        short_offsets=_optional(group, "short_offsets"),
        shrunk_d=None if attrs["shrunk_d"] is None else np.array(attrs["shrunk_d"], np.float64),
        clip=attrs["clip"] and tuple(attrs["clip"]),
        long_cold=_cold(group, "long_cold"),
        short_cold=_cold(group, "short_cold"),
        long_prior=_prior(group, "long_prior"),
        short_prior=_prior(group, "short_prior"),
    )


def _long(group: Group, short: np.ndarray) -> Rows:
    if "long" in group:
        long: Rows = group.rows("long")
    else:
        lengths, mix = group.read("light/lengths"), group.read("light/mix")
        indices, coefficients = group.rows("light/indices"), group.rows("light/coefficients")
        long = SparseRows(lengths, indices, coefficients, group.rows("heavy"), short, mix)
    return _loaded_if_small(long)


def _cold(group: Group, name: str) -> ColdLines | None:
    if (numbers := _optional(group, f"{name}/numbers")) is None:
        return None
    factor = _loaded_if_small(group.rows(f"{name}/factor"))
    return ColdLines(numbers, factor, _optional(group, f"{name}/offsets"))


def _prior(group: Group, name: str) -> Prior | None:
    if (loadings := _optional(group, f"{name}/loadings")) is None:
        return None
    table = _loaded_if_small(group.rows(f"{name}/table"))
    return Prior(table, group.read(f"{name}/centre"), loadings[:, 1:], loadings[:, 0])


def _optional(group: Group, name: str) -> np.ndarray | None:
    return group.read(name) if name in group else None


def _loaded_if_small(factor: Rows) -> Rows:
    is_small = factor.shape[0] * factor.shape[1] * factor.dtype.itemsize <= _LOADED_BYTES
    return factor[:] if is_small else factor
