"""Where the noise begins: what a model's residual says of the singular values still to come.

Noise gives the residual a crowd of nearly equal singular values. A λ below them takes in hundreds
of components that predict nothing.
"""

import math

import numpy as np

from oocimpute._model import Learned
from oocimpute._solve import strengths
from oocimpute._store import Blocks

_CROWD, _CLOSE = 5, 0.9  # So many singular values, down to this share of the first, are a crowd.
_MARGIN = 1.12  # of λ over the crowd
# Factors over `even_edge`. Noisy lines raise the crowd, and signal may then hide beneath it.
ROUGHLY, CLOSELY = 1.5, 1.2
_NEWCOMER, _MOST_NEWCOMERS = 0.1, 2  # A weaker component has only just entered the model.


def crowd(model: Learned) -> float:
    """Where the residual's singular values begin to come many at a time; 0 if few are left."""
    values = model.report.runners_up
    ends = zip(values, values[_CROWD - 1 :], strict=False)
    sparse = values[-1] if len(values) >= _CROWD else 0.0  # None is among those that Lanczos saw.
    return next((first for first, last in ends if last >= _CLOSE * first), sparse)


def lam_above(model: Learned) -> float:
    """A λ that keeps the crowd out."""
    return _MARGIN * crowd(model)


def edge_of_unit_noise(blocks: Blocks, entries: float) -> float:
    """The largest singular value of so many entries, if they are independent with variance 1."""
    return math.sqrt(entries / blocks.n_long) + math.sqrt(entries / blocks.n_short)


def edge_ratio(blocks: Blocks, other: Blocks) -> float:
    """What turns a λ for the `other` entries into one for these."""
    return edge_of_unit_noise(blocks, blocks.nnz) / edge_of_unit_noise(other, other.nnz)


def strengths_of(model: Learned, blocks: Blocks) -> np.ndarray:
    mass = model.report.entries * model.report.mean_weight
    return strengths(model.d, model.lam, mass / blocks.n_long / blocks.n_short)


def even_edge(model: Learned, blocks: Blocks) -> float:
    """The residual's largest singular value, if its variances were as the weights say."""
    report = model.report
    return math.sqrt(report.mean_weight * report.sse / report.entries) * edge_of_unit_noise(
        blocks, report.entries
    )


def floor(model: Learned, blocks: Blocks) -> float:
    """The least λ that is sure to add only a few components."""
    return max(crowd(model), _MARGIN * even_edge(model, blocks))


def is_at_edge(model: Learned, blocks: Blocks, within: float) -> bool:
    """Whether the rank has come to a stand, with a crowd ahead within that factor of even noise."""
    newcomers = np.count_nonzero(strengths_of(model, blocks) < _NEWCOMER)
    edge = even_edge(model, blocks)
    return edge / ROUGHLY < crowd(model) <= edge * within and bool(newcomers <= _MOST_NEWCOMERS)
