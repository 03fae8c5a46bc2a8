"""From columns of numbers, dates, categories and `a|b` lists to a sparse matrix of features."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_lengths, to_arrow, to_floats, to_mask, to_numpy
from oocimpute._ids.hashing import hashes
from oocimpute._job.spool import SpooledColumn

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_FEATURES = 256  # The solver's work on features grows as their number squared.
CROWDED_OUT = f"beyond the {MOST_FEATURES} commonest features"
_NEAR_UNIQUE = 0.8  # distinct values for each that is given: titles have 1, postcodes about 0.85
_STRAIGHT = 4.0  # Numbers are left almost as they are within this many median deviations,
_FARTHEST = 3.0  # and grow as a logarithm beyond that, up to this: 40 deviations.
_ID_NAME = re.compile(r"((^|[^A-Za-z])(?i:id)|[a-z]I[dD])$")


class Encoded(NamedTuple):
    matrix: "csr_array"
    used: dict[str, str]  # what each column became
    passed_over: dict[str, str]  # and why the others became nothing


class _Column(NamedTuple):
    """Line `lines[k]` has `values[k]` in the feature `codes[k]`."""

    kind: str
    lines: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    counts: np.ndarray  # how many lines with entries have each feature
    width: int = 1  # its distinct values, of which only the commonest are features


@dataclass(frozen=True)
class _Cells:
    """A column's cells that are not empty, a piece at a time, with the line of each."""

    column: SpooledColumn
    lines: np.ndarray

    def __iter__(self) -> Iterator[tuple[pa.Array, np.ndarray]]:
        top = 0
        for cells in self.column:
            lines, top = self.lines[top : top + len(cells)], top + len(cells)
            if (given := to_mask(cells.is_valid()) & (lines >= 0)).any():
                yield cells.filter(to_arrow(given)), lines[given]


def encode(table: list[SpooledColumn], lines: np.ndarray, n_known: int, height: int) -> Encoded:
    """Row k of the table describes line `lines[k]`, or none if that is -1.

    The first `n_known` lines have entries. Only those can teach what a feature means, so they alone
    set its scale. One column is in memory at a time, so each is read twice: to count its features,
    and to fill in those that are kept.
    """
    from scipy.sparse import csr_array, hstack

    useful: dict[str, _Cells] = {}
    counts, passed_over, used = {}, {}, {}
    for at, spooled in enumerate(table):
        cells, name = _Cells(spooled, lines), spooled.name
        name = f"{name} ({at + 1})" if name in useful or name in passed_over else name
        if isinstance(column := _column(cells, n_known), str):
            passed_over[name] = column
        else:
            useful[name], counts[name] = cells, column.counts
        del column

    all_counts = np.concatenate([[], *counts.values()])
    is_common = np.zeros(len(all_counts), bool)
    is_common[np.argsort(-all_counts, kind="stable")[:MOST_FEATURES]] = True
    parts, index_type = [csr_array((height, 0))], np.int32 if height < 2**31 else np.int64
    for name, cells in useful.items():
        is_kept, is_common = np.split(is_common, [len(counts[name])])
        if not is_kept.any():
            passed_over[name] = CROWDED_OUT
            continue
        column = _column(cells, n_known)
        assert not isinstance(column, str)
        places = column.lines.astype(index_type), column.codes.astype(index_type)
        part = csr_array((column.values, places), (height, len(is_kept)))[:, is_kept]
        # Each column weighs alike in the lines that have it. Holes do not make the rest heavier.
        parts.append(part / _root_mean_square(part, n_known, np.diff(part.indptr[: n_known + 1])))
        kept, width = is_kept.sum(), column.width
        used[name] = column.kind.format(f"{kept:,} of {width:,}" if kept < width else width)
        del column, places, part
    matrix = hstack(parts, format="csr")
    del parts
    matrix.sort_indices()
    if used:
        matrix /= _root_mean_square(matrix, n_known, np.ones(n_known))
    return Encoded(matrix, used, passed_over)


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.search(name))


def _root_mean_square(matrix: "csr_array", n_known: int, is_counted: np.ndarray) -> float:
    values = matrix.data[: matrix.indptr[n_known]]
    return float(np.sqrt(np.square(values).sum() / np.count_nonzero(is_counted)))


def _column(cells: _Cells, n_known: int) -> _Column | str:
    """Or the reason to pass it over."""
    if not any((lines < n_known).any() for _, lines in cells):
        return "empty"
    is_numeric = pa.types.is_floating(cells.column.type)
    if is_numeric and is_id_name(cells.column.name):
        return _categories(cells, n_known)  # The order of ids means nothing, but a shared one may.
    found = []
    for piece, lines in cells:
        if not is_numeric:
            day = pc.utf8_slice_codeunits(piece, 0, 10)
            piece = pc.strptime(day, "%Y-%m-%d", "s", error_is_null=True).cast(pa.int64())
            if piece.null_count:
                return _categories(cells, n_known)
        found.append((to_floats(piece), lines))
    numbers, lines = map(np.concatenate, zip(*found, strict=True))
    return _numbers("a number" if is_numeric else "a date", numbers, lines, n_known)


def _numbers(kind: str, numbers: np.ndarray, lines: np.ndarray, n_known: int) -> _Column | str:
    """Standardised, so that a hole, which is 0, stands for the mean."""
    numbers = numbers / 4  # Now no difference overflows.
    numbers -= np.median(numbers[lines < n_known])
    lines, owners = np.unique(lines, return_inverse=True)
    numbers = np.bincount(owners, numbers / np.bincount(owners)[owners])
    known = slice(lines.searchsorted(n_known))
    deviations = abs(numbers[known])
    if not np.ptp(numbers[known]):
        return "constant"
    with np.errstate(over="ignore"):
        tamed = np.arcsinh(numbers / np.median(deviations[deviations > 0]) / _STRAIGHT)
    tamed = tamed.clip(-_FARTHEST, _FARTHEST)
    tamed = tamed.clip(tamed[known].min(), tamed[known].max()) - tamed[known].mean()
    return _Column(kind, lines, np.zeros_like(lines), tamed, np.array([known.stop]))


def _categories(cells: _Cells, n_known: int) -> _Column | str:
    """A list of m members gives each 1 / √m, so that a long list weighs as a short one.

    Members are told apart by their hashes, so a column of long descriptions is never held.
    """
    found = [(hashes(members), lines) for members, lines in _members(cells)]
    codes, lines = map(np.concatenate, zip(*found, strict=True))
    del found
    distinct = np.unique(codes)
    if not (width := len(distinct)):
        return "empty"
    lines, codes = np.divmod(np.unique(lines * width + distinct.searchsorted(codes)), width)
    counts = np.bincount(codes[lines < n_known], minlength=width)
    if (counts % n_known == 0).all() and counts.any():
        return "constant"
    counts[(np.bincount(codes) < 2) | (counts == n_known)] = 0
    if width > _NEAR_UNIQUE * len(codes) or not counts.any():
        return "nearly all its values differ"
    commonest, places = _commonest(cells, distinct, counts), np.full(width, -1)
    places[commonest] = np.arange(len(commonest))
    lengths, is_kept = np.bincount(lines), places[codes] >= 0
    lines, codes = lines[is_kept], places[codes[is_kept]]
    return _Column("{} values", lines, codes, lengths[lines] ** -0.5, counts[commonest], width)


def _members(cells: _Cells) -> Iterator[tuple[pa.Array, np.ndarray]]:
    for piece, lines in cells:
        lists = pc.split_pattern(piece.cast(pa.string()), "|")
        members = pc.utf8_trim_whitespace(lists.flatten())
        is_named = text_lengths(members) > 0
        owners = to_numpy(pc.list_parent_indices(lists), np.int64)[is_named]
        yield members.filter(to_arrow(is_named)), lines[owners]


def _commonest(cells: _Cells, distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The places in `distinct` of the members that may become features.

    Their text orders them and breaks ties, so that the order of the table's rows does not matter.
    """
    is_sought = counts >= max(np.sort(counts)[-MOST_FEATURES:][0], 1)
    best, text = np.empty(0, np.int64), pa.nulls(0, pa.string())
    for members, _ in _members(cells):
        codes, firsts = np.unique(distinct.searchsorted(hashes(members)), return_index=True)
        is_new = is_sought[codes]
        is_sought[codes] = False
        best = np.concatenate([best, codes[is_new]])
        text = pa.concat_arrays([text, members.take(to_arrow(firsts[is_new]))])
        by_text = to_numpy(pc.array_sort_indices(text), np.int64)
        kept = by_text[np.sort(np.argsort(-counts[best[by_text]], kind="stable")[:MOST_FEATURES])]
        best, text = best[kept], text.take(to_arrow(kept))
        if not is_sought.any():
            break
    return best
