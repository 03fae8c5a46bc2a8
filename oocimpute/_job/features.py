"""The user's tables of features, matched by id to the lines of the data."""

import hashlib
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, to_arrow
from oocimpute._base.budget import release_freed_memory
from oocimpute._base.errors import DataError, warn
from oocimpute._base.progress import say, task
from oocimpute._ids import IdArray, Ids, as_text, text_buffers
from oocimpute._ids.convert import parse_integers
from oocimpute._job.encoding import CROWDED_OUT, MOST_FEATURES, Encoded, encode, is_id_name
from oocimpute._job.spool import Spool, SpooledColumn
from oocimpute._model.predictor import slots_of
from oocimpute._model.scoring import spell_id
from oocimpute._read import Features, ReadOptions, read_features
from oocimpute._read.batches.cells import is_number
from oocimpute._solution import LineFeatures
from oocimpute._store import Axes, StoredMatrix

KEYWORDS = ("row_features", "col_features")
_PADDED = r"^0[0-9]+$"
_FEW_DESCRIBED = 0.5  # of the lines with entries: below this, the ids may be spelt differently


# Bytes at the peak of encoding, for each of: a row of the table, a line of the data, a member of
# the column in hand, and a value that may be kept.
_PER_ROW, _PER_LINE, _PER_MEMBER, _PER_VALUE = 110, 50, 64, 36
_COPIES_OF_IDS = 4
_COPIES_IN_A_FIT = 5  # The solver scales and weights the matrix, and SciPy sums it in float64.


class SpooledTable(NamedTuple):
    keyword: str
    ids: SpooledColumn
    columns: list[SpooledColumn]

    @property
    def most_features(self) -> int:
        are_numbers = (
            pa.types.is_floating(column.type) and not is_id_name(column.name)
            for column in self.columns
        )
        return (
            len(self.columns)
            if all(are_numbers) and len(self.columns) < MOST_FEATURES
            else MOST_FEATURES
        )

    @property
    def most_values(self) -> int:
        """Of its matrix. No more columns than features are kept."""
        members = sorted(column.members for column in self.columns)[-MOST_FEATURES:]
        return min(sum(members), self.ids.members * MOST_FEATURES)


class FeatureTable(NamedTuple):
    keyword: str
    ids: pa.Array
    columns: list[SpooledColumn]

    @property
    def side(self) -> str:
        return "row" if self.keyword == KEYWORDS[0] else "column"


@dataclass(frozen=True)
class SideFeatures:
    lines: LineFeatures
    fingerprint: str  # of the features as the solver gets them, and of the cold ids
    account: str  # of what was used and what was passed over


def read_tables(
    tables: dict[str, Any], reading: dict[str, Any], memory: int | None = None
) -> list[SpooledTable]:
    """The keywords that describe the data's layout do not apply, nor does a marker such as 0."""
    markers = [
        word for word in ReadOptions(missing=reading.get("missing")).missing if "=" not in word
    ]
    options = ReadOptions(
        encoding=reading.get("encoding"),
        on_bad=reading.get("on_bad"),
        sheet=reading.get("sheet"),
        missing=[word for word in markers if not is_number(word)],
    )
    found = []
    for keyword, table in tables.items():
        with task(f"Reading {keyword}"):
            found.append(_spooled(keyword, read_features(table, options, memory)))
        release_freed_memory()
    return found


def _spooled(keyword: str, batches: Iterable[Features]) -> SpooledTable:
    spool, columns = Spool(), None
    ids = SpooledColumn(spool, "", pa.large_string())
    for batch in batches:
        if len(batch.ids):
            schema = batch.columns.schema
            columns = columns or [SpooledColumn(spool, field.name, field.type) for field in schema]
            ids.append(as_text(batch.ids))
            for column, cells in zip(columns, batch.columns.columns, strict=True):
                column.append(cells)
    if not columns:
        lack = "rows" if columns is None else "column beside its ids"
        raise DataError(
            f"the table of {keyword} has no {lack}",
            f"give ${keyword} a table with an id and some features in each row",
        )
    return SpooledTable(keyword, ids, columns)


def bytes_to_encode(tables: list[SpooledTable], store: StoredMatrix) -> int:
    """At most, at the peak of `matched`."""
    total = _PER_LINE * sum(store.shape) + _COPIES_OF_IDS * store.id_bytes
    for table in tables:
        lines = table.ids.members + store.shape[KEYWORDS.index(table.keyword)]
        pointers = 8 * lines * min(len(table.columns), MOST_FEATURES)
        largest = max(column.members for column in table.columns)
        total += _PER_ROW * table.ids.members + _COPIES_OF_IDS * table.ids.nbytes + pointers
        total += max(_PER_MEMBER * largest + 12 * table.most_values, _PER_VALUE * table.most_values)
    return total


def bytes_in_a_fit(
    tables: list[SpooledTable], store: StoredMatrix, values: int | None = None
) -> int:
    """Of the matrices, with so many `values` in all, and of the ids. By default, at most."""
    if values is None:
        values = sum(table.most_values for table in tables)
    ids = sum(2 * table.ids.nbytes + 24 * table.ids.members for table in tables)
    return ids + store.id_bytes + _COPIES_IN_A_FIT * values * (store.dtype.itemsize + 4)


def matched(
    tables: list[SpooledTable], store: StoredMatrix, offered: Container[str] = KEYWORDS
) -> tuple[StoredMatrix, dict[str, SideFeatures]]:
    """The store, under axes that have the tables' ids too, and the features by their keyword.

    `offered` has the keywords that this fit takes.
    """
    if not tables:
        return store, {}
    axes, features = store.axes, {}
    for spooled in tables:
        table = FeatureTable(spooled.keyword, pa.concat_arrays(list(spooled.ids)), spooled.columns)
        sides = [(axes.rows, axes.row_index), (axes.cols, axes.col_index)]
        at = KEYWORDS.index(table.keyword)
        table = table._replace(ids=_with_lost_zeros(table.ids, sides[at][0]))
        _check_overlap(table, *sides[at], sides[1 - at][0], offered)
        ids, index, numbers = _widened(table, *sides[at])
        features[table.keyword] = _side_features(table, ids, index, numbers, store.dtype)
        say(f"{table.keyword}: {features[table.keyword].account}")
        sides[at] = ids, index
        (rows, row_index), (cols, col_index) = sides
        indices = (col_index, row_index) if axes.transposed else (row_index, col_index)
        axes = Axes(rows, cols, axes.transposed, *indices, axes.reading)
        del table, numbers
        release_freed_memory()
    values = sum(side.lines.known.nnz + side.lines.cold.nnz for side in features.values())
    return store.under(axes, bytes_in_a_fit(tables, store, values)), features


def _with_lost_zeros(given: pa.Array, ids: Ids) -> pa.Array:
    """pandas and Excel read the id 0114709 as 114709. A table that has kept any is believed."""
    if not ids.is_text or matches(given, _PADDED).any():
        return given
    padded = as_text(ids.data).filter(to_arrow(matches(ids.data, _PADDED)))
    bare = pc.replace_substring_regex(padded, r"^0+([0-9])", r"\1")
    if len(bare.unique()) < len(bare):
        return given
    restored = pc.coalesce(padded.take(pc.index_in(given, value_set=bare)), given)
    return pc.if_else(to_arrow(ids.lookup(given) < 0), restored, given)


def _check_overlap(
    table: FeatureTable, ids: Ids, index: np.ndarray, other_side: Ids, offered: Container[str]
) -> None:
    is_described = np.isin(index, ids.lookup(table.ids))
    if (count := int(is_described.sum())) >= _FEW_DESCRIBED * len(index):
        return
    problem = (
        f"{table.keyword} describes {f'only {count:,}' if count else 'none'} of the {len(index):,} "
        f"{table.side}s with entries: its ids are like {spell_id(table.ids, 0)}, and it lacks "
        f"{spell_id(ids.text(index[[is_described.argmin()]]), 0)}"
    )
    remedy = "check that the ids are the table's first column, or the frame's index"
    if len(np.unique(other_side.lookup(table.ids))) > 2 * count + 1:
        other = KEYWORDS[table.keyword == KEYWORDS[0]]
        advice = f"so try ${other}" if other in offered else "whose features this fit does not use"
        remedy = f"more match the other side, {advice}"
    if not count:
        raise DataError(problem, remedy)
    warn(problem, remedy)


def _widened(
    table: FeatureTable, ids: Ids, index: np.ndarray
) -> tuple[Ids, np.ndarray, np.ndarray]:
    """The ids with the table's among them, `index` renumbered, and each table row's number."""
    numbers = ids.lookup(table.ids)
    places = np.flatnonzero(numbers < 0)
    new: IdArray = table.ids.take(to_arrow(places))
    if not ids.is_text:  # One word among integers would turn them all to text, in another order.
        integral, new = parse_integers(new)
        if len(words := np.delete(places, integral)):
            warn(
                f"{len(words):,} of the ids in {table.keyword} are not whole numbers, as the "
                f"data's are, such as {spell_id(table.ids, words[0])}; they are passed over"
            )
        places = places[integral]
    if not len(places):
        return ids, index, numbers
    if isinstance(new, np.ndarray):
        wider = Ids(np.union1d(ids.values, new))
    else:
        wider, _ = Ids.sort(pa.concat_arrays([as_text(ids.data), new.unique()]))
    renumbered = np.append(wider.lookup(ids), -1)
    numbers = renumbered[numbers]
    numbers[places] = wider.lookup(new)
    return wider, renumbered[index], numbers


def _side_features(
    table: FeatureTable, ids: Ids, index: np.ndarray, numbers: np.ndarray, dtype: np.dtype[Any]
) -> SideFeatures:
    is_used, numbers = numbers >= 0, numbers[numbers >= 0]
    described, repeats = np.unique(numbers, return_counts=True)
    if len(repeated := described[repeats > 1]):
        warn(
            f"{len(repeated):,} of the ids in {table.keyword} have several rows, such as "
            f"{spell_id(ids.text(repeated[:1]), 0)}; each gets the mean of its numbers and all of "
            "its categories"
        )
    cold = described[slots_of(index, described) < 0]
    lines = slots_of(index, numbers)
    lines[lines < 0] = len(index) + cold.searchsorted(numbers[lines < 0])
    line_of_row = np.full(len(is_used), -1)
    line_of_row[is_used] = lines
    encoded = encode(table.columns, line_of_row, len(index), len(index) + len(cold))
    _check_columns(table.keyword, encoded)

    matrix, digest = encoded.matrix.astype(dtype, copy=True), hashlib.sha256()
    # Rounded, so that a run resumes on a machine whose logarithms differ in the last bit.
    encoded.matrix.data *= 2**16
    for array in (matrix.indptr, matrix.indices, np.rint(encoded.matrix.data, encoded.matrix.data)):
        digest.update(array.astype(np.int64).data)
    for array in text_buffers(ids.text(cold)):
        digest.update(array.tobytes())
    account = (
        f"{_listed(encoded.used)}, for {len(described) - len(cold):,} of the {len(index):,} "
        f"{table.side}s with entries and {len(cold):,} without"
    )
    if encoded.passed_over:
        account += f"; passed over {_listed(encoded.passed_over)}"
    features = LineFeatures(matrix[: len(index)], matrix[len(index) :], cold)
    return SideFeatures(features, digest.hexdigest()[:12], account)


def _check_columns(keyword: str, encoded: Encoded) -> None:
    if not encoded.used:
        raise DataError(
            f"no column of {keyword} is of use: {_listed(encoded.passed_over)}",
            f"give ${keyword} numbers, or categories that several ids share, or leave it out",
        )
    if lost := [name for name, why in encoded.passed_over.items() if why == CROWDED_OUT]:
        others = f" and {len(lost) - 1:,} more" if len(lost) > 1 else ""
        warn(f"{keyword} passes over {lost[0]}{others}, as {CROWDED_OUT}", "drop other columns")


def _listed(remarks: dict[str, str], most: int = 12) -> str:
    shown = [f"{name} ({remark})" for name, remark in list(remarks.items())[:most]]
    return ", ".join(shown) + (f" and {len(remarks) - most:,} more" if len(remarks) > most else "")
