"""Whether a labelled table's times bear out that its rows are equal steps in order."""

from typing import Any

import numpy as np

from oocimpute._base.errors import DataError, warn

_UNEVEN = 1.4  # times the usual step; months and changes of the clock stay below it


def check_time_axis(table: Any) -> None:
    """For xarray and pandas. Other tables have no labels to check."""
    if hasattr(table, "dims") and hasattr(table, "dtype"):
        labels = [table.indexes.get(name) for name in table.dims]
    else:
        labels = list(table.axes) if hasattr(table, "iloc") else []
    if len(labels) != 2:
        return
    rows, cols = (getattr(getattr(one, "dtype", None), "kind", "") in ("M", "m") for one in labels)
    if cols and not rows:
        raise DataError(
            "time runs along the columns, but $ordered needs it down the rows", "pass .T"
        )
    if not rows or len(labels[0]) < 3:
        return
    steps = np.diff(labels[0].asi8)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise DataError(
            "the rows' times repeat, or are out of order", "sort by time, and merge repeats"
        )
    if gaps := np.count_nonzero(steps / np.median(steps) > _UNEVEN):
        warn(
            f"the rows' times skip a step in {gaps:,} place(s), but are taken as equal steps",
            "reindex the table, so that each missing step has an empty row",
        )
