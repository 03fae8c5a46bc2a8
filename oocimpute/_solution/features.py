"""What is known of lines besides their entries, and the ids that have only that."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from oocimpute._solution.rows import Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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
