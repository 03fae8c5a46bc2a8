"""A solution on disk: the same arrays and attributes in a checkpoint and in a saved model."""

from dataclasses import asdict

import numpy as np

from oocimpute._disk import Draft, Group
from oocimpute._solution import (
    ColdLines,
    FeatureWeights,
    Holdout,
    Interest,
    Prior,
    Problem,
    Report,
    Rows,
    Solution,
    SparseRows,
)

_LOADED_BYTES = 32 << 20  # A larger long factor stays on disk.
_WORTHWHILE_SAVING = 8 << 20  # bytes; short of that, the long factor is written plainly


def write_solution(draft: Draft, solution: Solution) -> None:
    problem = solution.problem
    _write_long(draft, solution)
    arrays = {
        "short": solution.short,
        "long_offsets": solution.long_offsets,
        "short_offsets": solution.short_offsets,
        "col_centres": problem.col_centres,
        "col_scales": problem.col_scales,
    }
    for name, array in arrays.items():
        if array is not None:
            draft.write(name, array)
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
    # Vectors as short as the rank go here: every array costs files to flush.
    draft.attrs.update(
        lam=solution.lam,
        d=solution.d,
        shrunk_d=solution.shrunk_d,
        ridge=solution.ridge,
        mean=solution.mean,
        clip=solution.clip,
        interest=solution.interest and asdict(solution.interest),
        report=asdict(solution.report),
        problem={
            "has_mean": problem.has_mean,
            "long_ridge": problem.long_ridge,
            "short_ridge": problem.short_ridge,
            "alpha": problem.alpha,
            "holdout": problem.holdout and asdict(problem.holdout),
            "features": problem.features and problem.features._asdict(),
        },
    )


def _write_long(draft: Draft, solution: Solution) -> None:
    long = solution.long
    is_sparse = isinstance(long, SparseRows) and long.short is solution.short
    if not (isinstance(long, SparseRows) and is_sparse and long.saving >= _WORTHWHILE_SAVING):
        draft.write_rows("long", long)
        return
    draft.write("light/lengths", long.lengths)
    draft.write("light/mix", long.mix)
    draft.write_rows("light/indices", long.indices)
    draft.write_rows("light/coefficients", long.coefficients)
    draft.write_rows("heavy", long.stored)


class StoredSolution:
    """What the attributes tell of a solution. Its arrays are read by `load`."""

    def __init__(self, group: Group) -> None:
        self.group = group
        with group.parsing():
            self.lam = float(group.attrs["lam"])
            self.d = np.array(group.attrs["d"], np.float64)
            self.report = Report(**group.attrs["report"])
            self.alpha, interest = group.attrs["problem"]["alpha"], group.attrs.get("interest")
            self.interest = Interest(**interest) if interest else None

    def load(self) -> Solution:
        with self.group.parsing():
            return self._read()

    def _read(self) -> Solution:
        attrs, short = self.group.attrs, self.group.read("short")
        terms = dict(attrs["problem"])
        holdout, weights = terms.pop("holdout"), terms.pop("features", None)
        return Solution(
            lam=self.lam,
            long=self._long(short),
            d=self.d,
            short=short,
            ridge=np.array(attrs["ridge"], np.float64),
            report=self.report,
            problem=Problem(
                **terms,
                holdout=holdout and Holdout(**holdout),
                col_centres=self._optional("col_centres"),
                col_scales=self._optional("col_scales"),
                features=weights and FeatureWeights(**weights),
            ),
            mean=attrs["mean"],
            long_offsets=self._optional("long_offsets"),
            short_offsets=self._optional("short_offsets"),
            shrunk_d=None if attrs["shrunk_d"] is None else np.array(attrs["shrunk_d"], np.float64),
            clip=attrs["clip"] and tuple(attrs["clip"]),
            long_cold=self._cold("long_cold"),
            short_cold=self._cold("short_cold"),
            interest=self.interest,
            long_prior=self._prior("long_prior"),
            short_prior=self._prior("short_prior"),
        )

    def _long(self, short: np.ndarray) -> Rows:
        group = self.group
        if "long" in group:
            long: Rows = group.rows("long")
        else:
            lengths, mix = group.read("light/lengths"), group.read("light/mix")
            indices, coefficients = group.rows("light/indices"), group.rows("light/coefficients")
            long = SparseRows(lengths, indices, coefficients, group.rows("heavy"), short, mix)
        return _loaded_if_small(long)

    def _cold(self, name: str) -> ColdLines | None:
        if (numbers := self._optional(f"{name}/numbers")) is None:
            return None
        factor = _loaded_if_small(self.group.rows(f"{name}/factor"))
        return ColdLines(numbers, factor, self._optional(f"{name}/offsets"))

    def _prior(self, name: str) -> Prior | None:
        if (loadings := self._optional(f"{name}/loadings")) is None:
            return None
        table = _loaded_if_small(self.group.rows(f"{name}/table"))
        return Prior(table, self.group.read(f"{name}/centre"), loadings[:, 1:], loadings[:, 0])

    def _optional(self, name: str) -> np.ndarray | None:
        return self.group.read(name) if name in self.group else None


def _loaded_if_small(factor: Rows) -> Rows:
    is_small = factor.shape[0] * factor.shape[1] * factor.dtype.itemsize <= _LOADED_BYTES
    return factor[:] if is_small else factor
