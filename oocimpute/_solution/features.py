"""What is known of lines besides their entries, and the ids that have only that."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from oocimpute._solution.rows import Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class FeatureWeights(NamedTuple):
    """The β of each kind of feature in the penalty; 0 leaves it out."""

    pattern: float = 0.0
    rows: float = 0.0
    cols: float = 0.0


@dataclass(frozen=True)
class Prior:
    """What a new row's factor and offset are shrunk towards, given which c cells it has.

    Its features are the sum of `table` over those cells, divided by √c, less `centre`. The
    features times `factor` and `offsets` are the targets.
    """

    table: Rows  # a row for each line of the other side
    centre: np.ndarray
    factor: np.ndarray
    offsets: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.table[:], self.centre, self.factor, self.offsets)


@dataclass(frozen=True)
class LineFeatures:
    """One side's features, in the store's dtype. The mean squared norm of a `known` row is 1."""

    known: "csr_array"  # a row for each line, in the solver's order
    cold: "csr_array"  # a row for each id that has features but no entries; there may be none
    cold_numbers: np.ndarray  # of those ids in the model's axes, ascending


@dataclass(frozen=True)
class ColdLines:
    """The ids of one side that have features but no entries, in the units of its lines."""

    numbers: np.ndarray  # in the model's axes, ascending; at least one
    factor: Rows
    offsets: np.ndarray | None
