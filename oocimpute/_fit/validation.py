"""The entries that a path is judged on: a hashed share of the store, or the user's own."""

import math
from collections.abc import Iterator

import numpy as np

from oocimpute._engine.entries import Entries
from oocimpute._errors import DataError
from oocimpute._model import Model
from oocimpute._model.surface import gather
from oocimpute._solution import Holdout, Solution, standardised
from oocimpute._store import Store

Batches = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]


def default_fraction(entries: int) -> float:
    """A tenth; more of few entries, none of very few, and at most a million of many."""
    if entries < 500:
        return 0.2 if entries >= 50 else 0.0
    return min(0.1, 1e6 / entries)


def validation_rmse(solution: Solution, store: Store, given: Store | None) -> float | None:
    """In the units that the solver sees, so that no column outweighs the rest when scaled."""
    if given is not None:
        batches = _given(store, given)
    elif solution.problem.holdout is not None:
        batches = _held_out(store, solution, solution.problem.holdout)
    else:
        return None
    surface = Model(solution, store._axes)._surface
    squares, count = 0.0, 0
    for rows, cols, values in batches:
        errors = surface.at_pairs(rows, cols) - values
        if surface.scales is not None:
            errors = standardised(errors, gather(surface.scales, surface.cols.slots(cols)))
        squares, count = squares + float(errors @ errors), count + len(errors)
    if not count:
        raise DataError("validation holds out no entry; give a larger fraction, or 0 for none")
    return math.sqrt(squares / count)


def refuse_unrelated(store: Store, given: Store) -> None:
    """Entries that the fit cannot predict would score every model alike."""
    ours, theirs = store._axes, given._axes
    for side, known, ids in (("row", ours.rows, theirs.rows), ("column", ours.cols, theirs.cols)):
        if known.lookup(ids).max() < 0:
            raise DataError(
                f"the validation entries share no {side} id with the data; check that both have "
                "the same ids, in the same order of fields"
            )


def _held_out(store: Store, solution: Solution, holdout: Holdout) -> Batches:
    axes = store._axes
    entries = Entries(store._blocks, solution.problem, axes.transposed)
    for number in range(len(store._blocks)):
        long, short, values = entries.block(number).held_out(holdout)
        long, short = axes.long_index[long], axes.short_index[short]
        yield (short, long, values) if axes.transposed else (long, short, values)


def _given(store: Store, given: Store) -> Batches:
    row_numbers = store._axes.rows.lookup(given._axes.rows)
    col_numbers = store._axes.cols.lookup(given._axes.cols)
    for rows, cols, values in given._entries():
        yield row_numbers[rows], col_numbers[cols], values
