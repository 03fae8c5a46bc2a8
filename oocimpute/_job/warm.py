"""An earlier model, carried over to other data by its ids."""

from dataclasses import replace

import numpy as np

from oocimpute._base.errors import warn
from oocimpute._ids import Ids
from oocimpute._model import Fitted
from oocimpute._model.predictor import Side
from oocimpute._solution import LazyRows, Solution
from oocimpute._store import Axes


def carried_over(model: Fitted, axes: Axes, max_rank: int) -> Solution:
    """The model's leading components on the lines of `axes`, with zeros for new lines."""
    predictor, solution = model.predictor, model.solution
    rows = predictor.rows, _slots(predictor.rows, model.axes.rows, axes.rows, axes.row_index)
    cols = predictor.cols, _slots(predictor.cols, model.axes.cols, axes.cols, axes.col_index)
    if (rows[1] == -1).all() or (cols[1] == -1).all():
        warn("warm_start shares no row ids or no column ids with the data, so it cannot help")
    (long, long_slots), (short, short_slots) = (cols, rows) if axes.transposed else (rows, cols)

    problem, rank = solution.problem, min(model.rank, max_rank)
    if axes.transposed != model.axes.transposed:
        problem = replace(problem, long_ridge=problem.short_ridge, short_ridge=problem.long_ridge)
    return replace(
        solution,
        problem=problem,
        long=LazyRows(
            (len(long_slots), rank),
            long.factor.dtype,
            lambda start, stop: long.factor_at(long_slots[start:stop])[:, :rank],
        ),
        d=solution.d[:rank],
        short=short.factor_at(short_slots)[:, :rank],
        long_offsets=long.offsets_at(long_slots),
        short_offsets=short.offsets_at(short_slots),
        long_cold=None,
        short_cold=None,
        long_prior=None,
        short_prior=None,
    )


def _slots(side: Side, old: Ids, new: Ids, index: np.ndarray) -> np.ndarray:
    return side.slots(old.lookup(new.text(index)))
