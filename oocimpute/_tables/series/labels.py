"""A series as its user gives it: in one dimension or two, and perhaps labelled with its times."""

from collections.abc import Callable
from typing import Any

import numpy as np

from oocimpute._base.errors import DataError, warn
from oocimpute._read.batches.typed import is_scalar

_UNEVEN = 1.4  # times the usual step; months and changes of the clock stay below it


def as_table(data: Any) -> tuple[Any, Callable[[Any], Any]]:
    """One dimension as a table of one column, and the way back. Anything else is left as it is."""
    if isinstance(data, list | tuple) and data and is_scalar(data[0]):
        return [[one] for one in data], lambda table: table[:, 0]
    if len(getattr(data, "shape", ())) != 1:
        return data, lambda table: table
    if hasattr(data, "iloc"):
        return data.to_frame(), lambda table: table.iloc[:, 0].rename(data.name)
    if hasattr(data, "to_frame"):  # Polars
        return data.to_frame(), lambda table: table.to_series()
    if hasattr(data, "dims"):
        return data.expand_dims(f"{data.dims[0]}_column", 1), lambda table: table[:, 0]
    if isinstance(data, np.ndarray) or hasattr(data, "dask"):
        return data[:, None], lambda table: table[:, 0]
    return data, lambda table: table


def check_time_axis(table: Any) -> None:
    """That the rows are equal steps in order. Only xarray and pandas have labels to check."""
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
