"""Warm starts: their checks, and an earlier model carried over to other data by its ids."""

from dataclasses import replace
from typing import Any

import numpy as np

from oocimpute._base.errors import SettingError, warn
from oocimpute._ids import Ids
from oocimpute._model import Fitted, Kind
from oocimpute._model.predictor import Side
from oocimpute._solution import LazyRows, Solution
from oocimpute._store import Axes

_MOST_GROWTH = 1.25  # The best λ and rank drift with the entries; within this, they lose little.


def chosen_at(model: Fitted) -> int:
    """The entries at which its settings were chosen. A model before format 3 does not say."""
    return model.report.chosen_at or model.report.entries


def is_outgrown(earlier: Fitted, entries: int) -> bool:
    return entries > _MOST_GROWTH * chosen_at(earlier)


def check_kind(earlier: Fitted, kind: type[Kind[Any]]) -> None:
    """A nightly job that forgets a setting must not turn into another kind of model unnoticed."""
    if earlier.kind.noun != kind.noun:
        raise SettingError(
            f"the warm start is {earlier.kind.noun}, not {kind.noun}",
            "to update it, use $method; otherwise leave out $warm_start",
            method=earlier.kind.made_by,
        )


def warn_of_lost_features(earlier: Fitted, left_out: list[str]) -> None:
    """`left_out` are the keywords for tables of features that the fit takes, but was not given."""
    for keyword in left_out:
        if keyword in earlier.kind.feature_tables(earlier.attributes):
            warn(
                "the warm start was fitted with features, which this model will lack",
                f"to keep them, give their table as ${keyword} again",
            )


def warn_of_lost_rows(earlier: Fitted, axes: Axes) -> None:
    rows, before = len(axes.row_index), len(earlier.axes.row_index)
    if 2 * rows < before:
        warn(
            f"this model has {rows:,} rows and the warm start had {before:,}: it knows only the "
            "entries that it is given",
            "to add to the earlier entries, give their store or file before the new ones",
        )


def carried_over(model: Fitted, axes: Axes, max_rank: int) -> Solution:
    """The model's leading components on the lines of `axes`, with zeros for new lines."""
    predictor, solution = model.predictor.factors, model.solution
    rows = predictor.rows, _slots(predictor.rows, model.axes.rows, axes.rows, axes.row_index)
    cols = predictor.cols, _slots(predictor.cols, model.axes.cols, axes.cols, axes.col_index)
    if (rows[1] == -1).all() or (cols[1] == -1).all():
        warn("warm_start shares no row ids or no column ids with the data, so it cannot help")
    (long, long_slots), (short, short_slots) = axes.turned(rows, cols)

    problem, rank = solution.problem, min(model.rank, max_rank)
    by_rows_and_cols = model.axes.turned(problem.long_ridge, problem.short_ridge)
    long_ridge, short_ridge = axes.turned(*by_rows_and_cols)
    problem = replace(problem, long_ridge=long_ridge, short_ridge=short_ridge)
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
    """Where the earlier model has each line of the new data, or -1."""
    return side.slots(old.lookup(new.text(index)))
