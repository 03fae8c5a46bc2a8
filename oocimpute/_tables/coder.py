"""A data frame with categories, text or limits as an imputer's array of numbers, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import to_arrow, to_floats
from oocimpute._base.errors import DataError, warn
from oocimpute._read import ReadOptions, Source
from oocimpute._read.batches.meanings import Meanings
from oocimpute._read.batches.sieve import Sieve, numbered
from oocimpute._read.batches.typed import as_column, is_numeric, is_text
from oocimpute._read.detect.names import field_name
from oocimpute._read.memory.objects import as_frame
from oocimpute._tables.contents import Contents
from oocimpute._tables.forms.typed import (
    Survey,
    codes_of,
    declared_categories,
    holes_of,
    put_back,
    spelt_values,
    with_fills,
    with_plain_categories,
)


@dataclass(frozen=True)
class Coder:
    names: list[str]
    data: list[int]  # the positions of the columns that are modelled
    contents: Contents

    @classmethod
    def of(cls, table: Any, contents: Contents, reads_declared: bool) -> "Coder | None":
        """None for plain numbers, as a Categorical of numbers is unless `reads_declared`."""
        if not (hasattr(type(table), "columns") and len(table) and (frame := as_frame(table, "X"))):
            return None
        if all(getattr(dtype, "kind", "O") in "iuf" for dtype in getattr(table, "dtypes", [None])):
            return None
        columns, names = _columns(table), frame.names[: frame.width]
        kinds = [column.type for column in columns]
        declared = declared_categories(table, kinds)
        declared = {at for at in declared if reads_declared or is_text(kinds[at])}
        asked = [at for at, kind in enumerate(kinds) if is_text(kind) or at in declared]
        survey = Survey.of([[columns[at] for at in asked]], dict.fromkeys(asked, ()), declared)
        categories = {at: one for at, one in survey.categories.items() if at not in survey.spelt}
        numbers = [at for at, kind in enumerate(kinds) if is_numeric(kind)]
        if len(numbers) == len(kinds) and not categories:
            return None
        if not (data := sorted({*numbers, *survey.spelt, *categories})):
            raise DataError("X has no column of numbers or categories")
        if unfilled := [
            at for at in range(len(kinds)) if at not in data and columns[at].null_count
        ]:
            field = field_name(names, unfilled[0])
            warn(f"X: {field} holds no numbers or categories, so its holes are not filled")
        contents.categories = {data.index(at): one for at, one in categories.items()}
        contents.limited = {data.index(at) for at in survey.limited}
        return cls(names, data, contents)

    def encoded(self, table: Any) -> np.ndarray:
        """A value that a category did not have in the fit steers nothing, like a hole."""
        columns = _columns(table)
        source = Source("X", ReadOptions(dtype="float64"))
        cells, found = np.empty((len(columns[0]), len(self.data))), Meanings()
        sieve = Sieve(source, len(cells), numbered("X, row", 0))
        for col, at in enumerate(self.data):
            column, field = columns[at], field_name(self.names, at)
            if category := self.contents.categories.get(col):
                cells[:, col] = codes_of(column, category)
            elif is_numeric(column.type):
                cells[:, col] = sieve.check_values(to_floats(column), field)
            else:
                values = spelt_values(column, (), found, col, sieve, field)
                cells[:, col] = sieve.check_values(values, field)
        if faults := sieve.faults():
            raise DataError(faults[0].problem)
        if unexpected := found.limited - self.contents.limited:
            field = field_name(self.names, self.data[min(unexpected)])
            raise DataError(
                f"X: {field} has limits such as <0.5, but had none in fit", "fit it again"
            )
        return cells

    def decoded(self, table: Any, cells: np.ndarray, as_frame: bool) -> Any:
        """`table` with the fills in `cells`. Its columns of numbers become floats."""
        columns, fills = _columns(table), {}
        numbers: dict[int, np.ndarray] = {}
        for col, at in enumerate(self.data):
            if category := self.contents.categories.get(col):
                fills[at] = holes_of(columns[at], ()), category.named(cells[:, col])
                columns[at] = with_fills(columns[at], *fills[at])
            else:
                columns[at] = to_arrow(numbers.setdefault(at, cells[:, col]))
        are_numbers = all(is_numeric(column.type) for column in columns)
        if hasattr(table, "iloc") and (as_frame or not are_numbers):
            table = put_back(table, {at: own for at, own in fills.items() if own[0].any()})
            for at, values in numbers.items():
                table.isetitem(at, values)
            return table if as_frame else table.to_numpy(object)
        if are_numbers:
            return np.column_stack([to_floats(column) for column in columns])
        if as_frame and hasattr(table, "get_columns"):
            return type(table)(pa.table(columns, self.names))
        objects = np.empty((len(cells), len(columns)), object)
        for at, column in enumerate(columns):
            objects[:, at] = column.to_pylist()
        return objects


def _columns(table: Any) -> list[pa.Array]:
    if hasattr(table, "iloc"):
        return [as_column(column) for _, column in with_plain_categories(table).items()]
    if hasattr(table, "get_columns"):
        return list(map(as_column, table.get_columns()))
    if isinstance(table, pa.Table | pa.RecordBatch):
        return list(map(as_column, table.columns))
    return [as_column(column) for column in np.asarray(table, object).T]
