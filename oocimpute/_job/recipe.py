"""What a kind of model tells the job, so that the job can do the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from oocimpute._job.validation import Validation, at_random, default_fraction
from oocimpute._model import Kind
from oocimpute._store import StoredMatrix


@dataclass(frozen=True)
class Recipe:
    """How a kind splits, scores and budgets a fit. Its search is the body of `open_job`."""

    kind: type[Kind[Any]]
    # A solution's value of the kind's metric, or None to leave its report as it is.
    measure: Callable[[Validation, Any], float | None]
    # Given the store, a rank and a number of `features`: bytes for the process, and for each task.
    needs: Callable[..., tuple[int, int]]
    share: Callable[[StoredMatrix], float] = lambda store: default_fraction(store.nnz)  # held out
    split: Callable[[StoredMatrix, float, int], Validation] = at_random  # given a share and a seed
    # The store as the model takes it: the same entries, perhaps under other axes.
    prepare: Callable[[StoredMatrix, Any], StoredMatrix] = lambda store, options: store
