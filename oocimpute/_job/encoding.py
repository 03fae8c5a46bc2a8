"""From columns of numbers, dates, categories and `a|b` lists to a sparse matrix of features."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_lengths, to_arrow, to_floats, to_mask, to_numpy, whole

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
    counts: np.ndarray  # how many lines with entries have each feature; 0 if it is of no use


def encode(table: pa.Table, lines: np.ndarray, n_known: int, height: int) -> Encoded:
    """Row k of the table describes line `lines[k]`. The first `n_known` lines have entries.

    Only those can teach what a feature means, so they alone set its scale.
    """
    from scipy.sparse import csr_array, hstack

    columns, passed_over, used = {}, {}, {}
    for at, name in enumerate(table.column_names):
        cells = whole(table.column(at))
        given = to_mask(cells.is_valid())
        column = _column(name, cells.filter(to_arrow(given)), lines[given], n_known)
        name = f"{name} ({at + 1})" if name in columns or name in passed_over else name
        if isinstance(column, str):
            passed_over[name] = column
        else:
            columns[name] = column

    counts = np.concatenate([[], *(column.counts for column in columns.values())])
    is_common = np.zeros(len(counts), bool)
    is_common[np.argsort(-counts, kind="stable")[:MOST_FEATURES]] = True
    parts = [csr_array((height, 0))]
    for name, column in columns.items():
        is_kept, is_common = np.split(is_common, [len(column.counts)])
        if not (is_kept := is_kept & (column.counts > 0)).any():
            passed_over[name] = CROWDED_OUT
            continue
        part = csr_array((column.values, (column.lines, column.codes)), (height, len(is_kept)))
        part = part[:, is_kept]
        # Each column weighs alike in the lines that have it. Holes do not make the rest heavier.
        parts.append(part / _root_mean_square(part, n_known, np.diff(part.indptr[: n_known + 1])))
        share = f"{is_kept.sum():,} of {len(is_kept):,}" if not is_kept.all() else len(is_kept)
        used[name] = column.kind.format(share)
    matrix = hstack(parts, format="csr")
    matrix.sort_indices()
    if used:
        matrix /= _root_mean_square(matrix, n_known, np.ones(n_known))
    return Encoded(matrix, used, passed_over)


def _root_mean_square(matrix: "csr_array", n_known: int, is_counted: np.ndarray) -> float:
    values = matrix.data[: matrix.indptr[n_known]]
    return float(np.sqrt(np.square(values).sum() / np.count_nonzero(is_counted)))


def _column(name: str, cells: pa.Array, lines: np.ndarray, n_known: int) -> _Column | str:
    """Or the reason to pass it over. There are no holes among the cells."""
    if not (lines < n_known).any():
        return "empty"
    if pa.types.is_floating(cells.type):
        numbers = to_floats(cells)
        if _ID_NAME.search(name):  # The order of ids means nothing, but a shared one may.
            return _categories(cells.cast(pa.string()), lines, n_known)
        return _numbers("a number", numbers, lines, n_known)
    days = pc.strptime(pc.utf8_slice_codeunits(cells, 0, 10), "%Y-%m-%d", "s", error_is_null=True)
    if not days.null_count:
        return _numbers("a date", to_floats(days.cast(pa.int64())), lines, n_known)
    return _categories(cells, lines, n_known)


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


def _categories(cells: pa.Array, lines: np.ndarray, n_known: int) -> _Column | str:
    """A list of m members gives each 1 / √m, so that a long list weighs as a short one."""
    lists = pc.split_pattern(cells, "|")
    members = pc.utf8_trim_whitespace(lists.flatten()).cast(pa.string())
    is_named = text_lengths(members) > 0
    lines = lines[to_numpy(pc.list_parent_indices(lists), np.int64)][is_named]
    coded = members.filter(to_arrow(is_named)).dictionary_encode()
    if not (width := len(coded.dictionary)):
        return "empty"
    # In the values' own order, the features do not depend on that of the table's rows.
    places = np.argsort(to_numpy(pc.array_sort_indices(coded.dictionary), np.int64))
    pairs = np.unique(lines * width + places[to_numpy(coded.indices, np.int64)])
    lines, codes = np.divmod(pairs, width)
    counts = np.bincount(codes[lines < n_known], minlength=width)
    if (counts % n_known == 0).all() and counts.any():
        return "constant"
    counts[(np.bincount(codes) < 2) | (counts == n_known)] = 0
    if width > _NEAR_UNIQUE * len(pairs) or not counts.any():
        return "nearly all its values differ"
    return _Column("{} values", lines, codes, np.bincount(lines)[lines] ** -0.5, counts)
