"""The entries that a path is judged on: a hashed share of the store, or the user's own."""

import math
from collections.abc import Iterator

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._engine.entries import Entries
from oocimpute._model import Fitted
from oocimpute._model.predictor import gather
from oocimpute._solution import Holdout, Solution, standardised
from oocimpute._store import StoredMatrix

Batches = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]


def default_fraction(entries: int) -> float:
    """A tenth; more of few entries, none of very few, and at most a million of many."""
    if entries < 500:
        return 0.2 if entries >= 50 else 0.0
    return min(0.1, 1e6 / entries)


def validation_rmse(
    solution: Solution, store: StoredMatrix, given: StoredMatrix | None
) -> float | None:
    """In the units that the solver sees, so that no column outweighs the rest when scaled."""
    if given is not None:
        batches = _given(store, given)
    elif solution.problem.holdout is not None:
        batches = _held_out(store, solution, solution.problem.holdout)
    else:
        return None
    predictor = Fitted(solution, store.axes).predictor
    squares, count = 0.0, 0
    for rows, cols, values in batches:
        errors = predictor.at_pairs(rows, cols) - values
        if predictor.scales is not None:
            errors = standardised(errors, gather(predictor.scales, predictor.cols.slots(cols)))
        squares, count = squares + float(errors @ errors), count + len(errors)
    if not count:
        raise DataError("validation holds out no entry; give a larger fraction, or 0 for none")
    return math.sqrt(squares / count)


def refuse_unrelated(store: StoredMatrix, given: StoredMatrix) -> None:
    """Entries that the fit cannot predict would score every model alike."""
    ours, theirs = store.axes, given.axes
    for side, known, ids in (("row", ours.rows, theirs.rows), ("column", ours.cols, theirs.cols)):
        if known.lookup(ids).max() < 0:
            raise DataError(
                f"the validation entries share no {side} id with the data; check that both have "
                "the same ids, in the same order of fields"
            )


def _held_out(store: StoredMatrix, solution: Solution, holdout: Holdout) -> Batches:
    axes = store.axes
    entries = Entries(store.blocks, solution.problem, axes.transposed)
    for number in range(len(store.blocks)):
        long, short, values = entries.block(number).held_out(holdout)
        long, short = axes.long_index[long], axes.short_index[short]
        yield (short, long, values) if axes.transposed else (long, short, values)


def _given(store: StoredMatrix, given: StoredMatrix) -> Batches:
    row_numbers = store.axes.rows.lookup(given.axes.rows)
    col_numbers = store.axes.cols.lookup(given.axes.cols)
    for rows, cols, values in given.entries():
        yield row_numbers[rows], col_numbers[cols], values
