"""The user's tables of features, matched by id to the lines of the data."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, to_arrow
from oocimpute._base.errors import DataError, warn
from oocimpute._base.progress import say, task
from oocimpute._ids import IdArray, Ids, as_text, text_buffers
from oocimpute._ids.convert import parse_integers
from oocimpute._job.encoding import CROWDED_OUT, Encoded, encode
from oocimpute._model.predictor import slots_of
from oocimpute._model.scoring import spell_id
from oocimpute._read import ReadOptions, read_features
from oocimpute._read.batches.cells import is_number
from oocimpute._solution import LineFeatures
from oocimpute._store import Axes, StoredMatrix

KEYWORDS = ("row_features", "col_features")
_PADDED = r"^0[0-9]+$"
_FEW_DESCRIBED = 0.5  # of the lines with entries: below this, the ids may be spelt differently


class FeatureTable(NamedTuple):
    keyword: str
    ids: pa.Array
    columns: pa.Table

    @property
    def side(self) -> str:
        return "row" if self.keyword == KEYWORDS[0] else "column"


@dataclass(frozen=True)
class SideFeatures:
    lines: LineFeatures
    fingerprint: str  # of the features as the solver gets them, and of the cold ids
    account: str  # of what was used and what was passed over


def read_tables(tables: dict[str, Any], reading: dict[str, Any]) -> list[FeatureTable]:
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
            batches = [batch for batch in read_features(table, options) if len(batch.ids)]
        if not batches or not batches[0].columns.num_columns:
            raise DataError(
                f"the table of {keyword} has no {'column beside its ids' if batches else 'rows'}",
                f"give ${keyword} a table with an id and some features in each row",
            )
        ids = pa.concat_arrays([as_text(batch.ids) for batch in batches])
        columns = pa.Table.from_batches(batch.columns for batch in batches)
        found.append(FeatureTable(keyword, ids, columns))
    return found


def matched(
    tables: list[FeatureTable], store: StoredMatrix
) -> tuple[StoredMatrix, dict[str, SideFeatures]]:
    """The store, under axes that have the tables' ids too, and the features by their keyword."""
    axes, features = store.axes, {}
    for table in tables:
        sides = [(axes.rows, axes.row_index), (axes.cols, axes.col_index)]
        at = KEYWORDS.index(table.keyword)
        table = table._replace(ids=_with_lost_zeros(table.ids, sides[at][0]))
        _check_overlap(table, *sides[at], sides[1 - at][0])
        ids, index, numbers = _widened(table, *sides[at])
        features[table.keyword] = _side_features(table, ids, index, numbers, store.dtype)
        say(f"{table.keyword}: {features[table.keyword].account}")
        sides[at] = ids, index
        (rows, row_index), (cols, col_index) = sides
        indices = (col_index, row_index) if axes.transposed else (row_index, col_index)
        axes = Axes(rows, cols, axes.transposed, *indices, axes.reading)
    return store.under(axes), features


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


def _check_overlap(table: FeatureTable, ids: Ids, index: np.ndarray, other_side: Ids) -> None:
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
        remedy = f"more match the other side, so try ${KEYWORDS[table.keyword == KEYWORDS[0]]}"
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
    columns, numbers = table.columns.filter(to_arrow(numbers >= 0)), numbers[numbers >= 0]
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
    encoded = encode(columns, lines, len(index), len(index) + len(cold))
    _check_columns(table.keyword, encoded)

    matrix, digest = encoded.matrix.astype(dtype), hashlib.sha256()
    # Rounded, so that a run resumes on a machine whose logarithms differ in the last bit.
    for array in (matrix.indptr, matrix.indices, np.rint(encoded.matrix.data * 2**16)):
        digest.update(array.astype(np.int64).tobytes())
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
