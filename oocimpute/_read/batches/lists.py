"""Lists in a column of features, however they are spelt: as `a|b`, or as a vector of numbers."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, text_array, text_lengths, to_arrow, to_numpy
from oocimpute._read.batches.cells import is_number, is_value, parse_numbers, trim
from oocimpute._read.batches.sieve import Sieve
from oocimpute._read.batches.typed import as_strings

_BRACKETED = r"""(?s)^(\[.*\]|\{[^:]*\}|c?\((['"].*|[-0-9.][^a-z]*,.*)?\))$"""
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NULL = "(?:None|null|NULL|nan|NaN|NA)"
# In turn, these make `a|b` of a list as Python, NumPy, JSON, R or PostgreSQL writes it.
_UNWRAPPING = (
    (r"(?s)^c?.\s*(.*?)\s*.$", r"\1"),
    (rf"""\{{[^{{}}]*?['"]name['"]: ?({_QUOTED})[^{{}}]*\}}""", r"\1"),
    (r"""\s*(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,]*[^,\s]))\s*,?""", r"\1\2\3|"),
    (r"\|$", ""),
)
_LIST_NAME = re.compile(r"(?i)(tags|genres|categories|keywords|labels|topics|list)$")
_AMOUNT = re.compile(r"\D{0,2}[0-9]{1,3}((,[0-9]{3})+(\.[0-9]+)?|,[0-9]+)\D{0,2}")
_STUDIED_CELLS = 5000


class ListForm(NamedTuple):
    """How one column spells its lists. It is found once, so that every batch is read alike."""

    separator: str = "|"  # in a cell without brackets
    length: int = 0  # of a vector; 0 for a list of words

    @classmethod
    def of(cls, name: str, column: pa.Array) -> "ListForm":
        column = column[:_STUDIED_CELLS]
        is_typed = is_list(column.type)
        spaced = name.endswith((":token_seq", ":float_seq"))
        form = cls(" " if spaced else "|")
        cells = [cell for cell in form.words(column).to_pylist() if cell]
        if is_typed:
            may_be_vector = pa.types.is_floating(column.type.value_type)
        else:
            is_listed = matches(column, _BRACKETED).any()
            has_fractions = is_listed and any("." in cell for cell in cells)
            may_be_vector = has_fractions or name.endswith(":float_seq")
            if not (spaced or is_listed or any("|" in cell for cell in cells)):
                return cls(_separator(name, set(cells)))
        if not may_be_vector:
            return form
        lengths = Counter(cell.count("|") + 1 for cell in cells).most_common(1)
        members = [member for cell in cells[:20] for member in cell.split("|")]
        are_numbers = all(map(is_value, members)) and any(map(is_number, members))
        is_even = are_numbers and 10 * lengths[0][1] >= 9 * len(cells)
        return form._replace(length=lengths[0][0] if is_even else 0)

    def words(self, column: pa.Array) -> pa.Array:
        """Each cell as `a|b`. A member that is null is left empty."""
        if is_list(column.type):
            lists = column.cast(pa.list_(column.type.value_type))
            offsets = to_numpy(lists.offsets, np.int32)
            members = as_strings(lists.values[offsets[0] : offsets[-1]])
            lists = pa.ListArray.from_arrays(to_arrow(offsets - offsets[0]), members)
            joined = pc.binary_join(lists, text_array(["|"])[0])
            return pc.if_else(column.is_valid(), joined, text_array([""])[0])
        plain = column
        if self.separator != "|":
            plain = pc.replace_substring_regex(column, rf"\s*{self.separator}\s*", "|")
        if not (is_listed := matches(column, _BRACKETED)).any():
            return plain
        return pc.replace_with_mask(
            plain, to_arrow(is_listed), _unwrapped(column.filter(to_arrow(is_listed)))
        )

    def vectors(self, column: pa.Array, sieve: Sieve, field: str) -> np.ndarray:
        """A row of numbers for each cell, with NaN for what is missing."""
        cells = self.words(column)
        lists = pc.split_pattern(cells, "|")
        lengths = to_numpy(pc.list_value_length(lists), np.int64)
        fits, matrix = lengths == self.length, np.full((len(cells), self.length), np.nan)
        numbers, bad = parse_numbers(trim(lists.filter(to_arrow(fits)).flatten()), ())
        matrix[fits] = numbers.reshape(-1, self.length)
        is_bad = ~fits & (text_lengths(cells) > 0) & ~matches(cells, f"^{_NULL}$")
        is_bad[fits] = bad.reshape(-1, self.length).any(axis=1)
        sieve.reject(is_bad, lambda _: f"it is not a list of {self.length} numbers", field)
        return matrix


def is_list(kind: pa.DataType) -> bool:
    checks = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(check(kind) for check in checks) and not pa.types.is_nested(kind.value_type)


def _unwrapped(cells: pa.Array) -> pa.Array:
    # NumPy puts only spaces between numbers.
    is_spaced = to_arrow(matches(cells, r"^\[(\s*([-+0-9.e]+|nan))+\s*\]$"))
    cells = pc.if_else(is_spaced, pc.replace_substring_regex(cells, r"(\w|\.)\s+", r"\1,"), cells)
    for pattern, replacement in _UNWRAPPING:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    for _ in range(2):  # Matches may not overlap, so a run of nulls takes two rounds.
        cells = pc.replace_substring_regex(cells, rf"(^|\|){_NULL}(\||$)", r"\1\2")
    return cells


def _separator(name: str, cells: set[str]) -> str:
    """A comma or semicolon parts a list if the parts recur, as those of titles and prose do not."""
    for mark in ";,":
        marked = [cell for cell in cells if mark in cell]
        if not marked or all(map(_AMOUNT.fullmatch, marked)):
            continue
        counts = Counter(member.strip() for cell in cells for member in cell.split(mark))
        recurring = sum(count for count in counts.values() if count > 1)
        if _LIST_NAME.search(name) or 5 * recurring >= 2 * counts.total():
            return mark
    return "|"
