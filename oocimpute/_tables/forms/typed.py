"""The columns of a data frame as numbers: codes for a category, and tags for limits."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import to_arrow, to_floats, to_mask
from oocimpute._base.missing import is_missing
from oocimpute._read.batches.cells import is_number, not_a_number, parse_numbers, trim
from oocimpute._read.batches.meanings import Category, Meanings, Tally, is_limit, matches_any
from oocimpute._read.batches.sieve import Sieve, to_stored
from oocimpute._read.batches.typed import as_column, as_strings, is_numeric, is_text
from oocimpute._read.detect.words import category_of

Markers = tuple[str, ...]


@dataclass(frozen=True)
class Survey:
    """Of the columns that are not plain numbers, by their positions."""

    categories: dict[int, Category]
    spelt: list[int]  # text that is all numbers or limits
    limited: list[int]  # those of them that have limits

    @classmethod
    def of(
        cls,
        slices: Iterable[Sequence[Any]],
        markers: Mapping[int, Markers],
        declared: Collection[int],
    ) -> "Survey":
        """Each slice has the columns that `markers` names, in its order."""
        tallies = {at: Tally(at in declared) for at in markers}
        for columns in slices if markers else ():
            for at, column in zip(markers, map(as_column, columns), strict=True):
                tallies[at].add(_comparable(column), holes_of(column, markers[at]))
        categories, spelt, limited = {}, [], []
        for at, tally in tallies.items():
            cells = [] if at in declared else [cell.strip() for cell in tally.cells]
            cells = [cell for cell in cells if not is_missing(cell)]
            if cells and all(is_number(cell) or is_limit(cell) for cell in cells):
                spelt.append(at)
                limited += [at] * any(map(is_limit, cells))
            category = tally.category() if at in declared else category_of(tally)
            if category and at not in limited:
                categories[at] = category
        return cls(categories, spelt, limited)


def declared_categories(table: Any, kinds: Sequence[pa.DataType]) -> set[int]:
    """The positions of a frame's booleans and Categoricals. `kinds` are its decoded types."""
    if isinstance(schema := getattr(table, "schema", table), pa.Schema):
        is_coded = [pa.types.is_dictionary(kind) for kind in schema.types]
    else:
        names = (type(dtype).__name__ for dtype in getattr(table, "dtypes", ()))
        is_coded = [name in ("CategoricalDtype", "Categorical", "Enum") for name in names]
    return {
        at
        for at, kind in enumerate(kinds)
        if pa.types.is_boolean(kind)
        or (any(is_coded[at : at + 1]) and (is_text(kind) or is_numeric(kind)))
    }


def with_plain_categories(table: Any) -> Any:
    """A pandas frame whose Categoricals of other things, such as intervals, are of their names."""
    if not (hasattr(table, "iloc") and getattr(table, "ndim", 0) == 2):
        return table
    for at, dtype in enumerate(table.dtypes):
        if dtype == "category" and dtype.categories.inferred_type in ("interval", "period"):
            table = table.copy(deep=False)
            table.isetitem(at, table.iloc[:, at].cat.rename_categories(str))
    return table


def holes_of(column: pa.Array, markers: Markers) -> np.ndarray:
    """A frame has its own nulls, so a word such as NA is a value unless it is named."""
    if is_text(column.type):
        return matches_any(trim(as_strings(column)), ("", *markers))
    if is_numeric(column.type):
        return np.isnan(to_stored(to_floats(column), np.dtype(float), markers))
    return to_mask(column.is_null())


def codes_of(column: pa.Array, category: Category) -> np.ndarray:
    """NaN for a hole, and for a value that the category does not have."""
    with suppress(pa.ArrowException):
        return category.codes(_comparable(column).cast(category.values.type))
    return np.full(len(column), np.nan)


def spelt_values(
    column: pa.Array, markers: Markers, meanings: Meanings, col: int, sieve: Sieve, field: str
) -> np.ndarray:
    text = trim(as_strings(column))
    values, bad = parse_numbers(text, markers)
    values[bad] = meanings.limits(text.filter(to_arrow(bad)), np.full(bad.sum(), col), ".")
    sieve.reject(bad & np.isnan(values), lambda at: not_a_number(text[at].as_py()), field)
    return values


def with_fills(column: pa.Array, holes: np.ndarray, fills: pa.Array) -> pa.Array:
    """`fills` has a value for each row, of which only those at the holes count."""
    if pa.types.is_null(column.type) or (is_text(fills.type) and not is_text(column.type)):
        return pc.if_else(to_arrow(holes), fills, pa.nulls(len(column), fills.type))
    if not holes.any():
        return column
    both = (_comparable(one) if is_text(column.type) else one for one in (fills, column))
    fills, plain = both
    return pc.if_else(to_arrow(holes), fills.cast(plain.type, safe=False), plain).cast(column.type)


def put_back(table: Any, fills: dict[int, tuple[np.ndarray, pa.Array]]) -> Any:
    """A copy of the caller's frame. `fills` has the arguments of `with_fills`, by position."""
    if hasattr(table, "iloc"):
        return _put_into_pandas(table, fills)
    if isinstance(table, Mapping):
        return {
            name: _as_numpy(with_fills(as_column(column), *fills[at])) if at in fills else column
            for at, (name, column) in enumerate(table.items())
        }
    columns = table.get_columns()  # Polars
    filled = {at: with_fills(as_column(columns[at]), *own) for at, own in fills.items()}
    series = (type(columns[at])(columns[at].name, one) for at, one in filled.items())
    kinds = (columns[at].dtype for at in filled)
    return table.with_columns(
        one if str(kind) == "Null" else one.cast(kind)
        for one, kind in zip(series, kinds, strict=True)
    )


def _comparable(column: pa.Array) -> pa.Array:
    """Text of any kind as plain strings, and numbers as floats."""
    if is_text(column.type):
        return column.cast(pa.string())
    is_number = is_numeric(column.type) and not pa.types.is_boolean(column.type)
    return to_arrow(to_floats(column)) if is_number else column


def _as_numpy(column: pa.Array) -> np.ndarray:
    is_words = is_text(column.type)
    return np.array(column.to_pylist(), object) if is_words else np.array(to_floats(column))


def _put_into_pandas(table: Any, fills: dict[int, tuple[np.ndarray, pa.Array]]) -> Any:
    import pandas as pd

    columns = {at: column.reset_index(drop=True) for at, (_, column) in enumerate(table.items())}
    for at, (holes, values) in fills.items():
        columns[at] = _filled_series(columns[at], holes, values.filter(to_arrow(holes)))
    filled = pd.DataFrame(columns, copy=True)
    filled.index, filled.columns = table.index, table.columns
    return filled.__finalize__(table)  # its `attrs` and flags


def _filled_series(column: Any, holes: np.ndarray, values: pa.Array) -> Any:
    import pandas as pd

    if column.dtype == "category":
        named = {str(one): one for one in column.dtype.categories if is_text(values.type)}
        fills = [named.get(one, one) for one in values.to_pylist()]
        if new := sorted(set(fills) - set(column.dtype.categories)):  # New rows may lack some.
            column = column.cat.add_categories(new)
    else:
        kind = as_column(column).type
        if is_text(values.type) and not is_text(kind):  # With only holes, it had no type.
            column, kind = column.astype(object), pa.null()
        takes_any = pa.types.is_null(kind) or (is_text(kind) and column.dtype == np.dtype(object))
        fills = (values if takes_any else values.cast(kind, safe=False)).to_pylist()
    array = np.array(column) if isinstance(column.dtype, pd.SparseDtype) else column.array.copy()
    array[holes] = fills
    return pd.Series(array, dtype=column.dtype, copy=False)
