"""A problem, its solution, and how good that is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oocimpute._solution.features import ColdLines, FeatureWeights, Prior
from oocimpute._solution.losses import Losses
from oocimpute._solution.rows import Rows

Change = Callable[[Rows], Rows]


@dataclass(frozen=True)
class Holdout:
    """A seeded share of the entries, hidden from the solver."""

    fraction: float
    seed: int


@dataclass(frozen=True)
class Problem:
    """The terms of the objective besides λ. The defaults give the plain problem."""

    has_mean: bool = False
    long_ridge: float | None = None  # γ on this side's offsets; None leaves them out
    short_ridge: float | None = None
    alpha: float = 0.0  # a row with c entries weighs (c / mean count) ** alpha in the penalty
    holdout: Holdout | None = None
    # When set, the solver sees (x - centre) / scale, by the user's columns that have entries.
    col_centres: np.ndarray | None = None
    col_scales: np.ndarray | None = None
    features: FeatureWeights | None = None
    reweighting: np.ndarray | None = None  # D, where reweighting added D Dᵀ to the short side's K


def standardised(differences: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Divide by columns' scales. A constant column has the scale 0, and tells nothing."""
    return differences / np.where(scales > 0, scales, np.inf)


@dataclass(frozen=True)
class Report:
    """How good a solution is, and what it cost."""

    objective: float
    gap: float | None  # None where no certificate applies
    stationarity: float | None
    converged: bool
    capped: bool
    sse: float
    entries: int  # the solver saw these: held-out ones do not count
    passes: int = 0
    seconds: float = 0.0
    validation_rmse: float | None = None
    validation_ndcg: float | None = None
    chosen_at: int | None = None  # the data's entries when its settings were chosen
    mean_weight: float = 1.0  # of the entries that the solver saw
    runners_up: Sequence[float] = ()  # the residual's largest singular values outside the model's

    @classmethod
    def of_formula(cls, entries: int) -> "Report":
        """For a model that is worked out directly, with no objective to minimise."""
        return cls(0.0, None, None, True, False, 0.0, entries)


@dataclass(frozen=True)
class Solution:
    """Cell (i, j) is `mean + long_offsets[i] + short_offsets[j] + long[i] * d @ short[j]`."""

    lam: float
    long: Rows
    d: np.ndarray
    short: np.ndarray
    ridge: np.ndarray  # the penalty's slope at each singular value: λ for Soft-Impute
    report: Report
    problem: Problem = field(default_factory=Problem)
    mean: float = 0.0
    long_offsets: np.ndarray | None = None
    short_offsets: np.ndarray | None = None
    shrunk_d: np.ndarray | None = None  # d before unshrinking; negative if its vector was flipped
    clip: tuple[float, float] | None = None  # predictions are kept in this range
    long_cold: ColdLines | None = None
    short_cold: ColdLines | None = None
    long_prior: Prior | None = None  # Only the side of the user's rows has one, to fold in by.
    short_prior: Prior | None = None
    losses: Losses | None = None  # on the holdout, if the solver measured them; they are not saved

    def with_factors(self, long: Change, short: Change) -> "Solution":
        """Change each side's factor, and that of its cold ids and its prior alike."""
        long_cold, short_cold = (
            cold and replace(cold, factor=change(cold.factor))
            for cold, change in ((self.long_cold, long), (self.short_cold, short))
        )
        factors: dict[str, Any] = {"long": long(self.long), "short": short(self.short)[:]}
        for name, change in (("long_prior", long), ("short_prior", short)):
            if prior := getattr(self, name):
                factors[name] = replace(prior, factor=change(prior.factor)[:])
        return replace(self, long_cold=long_cold, short_cold=short_cold, **factors)
