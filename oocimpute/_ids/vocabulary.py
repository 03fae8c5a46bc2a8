"""An ordered set of ids, in which an id's number is its position."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import to_arrow, to_mask, to_numpy
from oocimpute._base.threads import cached_property
from oocimpute._ids.convert import IdArray, as_counts, as_id_array, as_text, parse_integers
from oocimpute._ids.spelling import are_decimals, may_vary, normalised

if TYPE_CHECKING:
    from oocimpute._ids.numbering import Numbering

# Up to this many ids, Arrow's lookup is the faster, though it hashes them all at each call.
_REHASHED_IDS = 20_000
# Integer ids whose range is under this many times their count are looked up in a plain array.
_TABLE_SPREAD = 8


class Ids:
    """Distinct ids in ascending order: by number if all are integers, else as text.

    `data` is a range, an int64 array or Arrow text, already in that order; `Ids.sort` makes one
    from ids in any order.
    """

    def __init__(self, data: range | IdArray) -> None:
        if isinstance(data, np.ndarray) and len(data):
            span = range(int(data[0]), int(data[-1]) + 1)
            if span.stop - span.start == len(data):
                data = span
        self.data = data

    @classmethod
    def sort(cls, distinct: IdArray) -> tuple["Ids", np.ndarray]:
        """The vocabulary, and for each of its ids the position that it had in `distinct`."""
        # If the first id is no integer, there is no need to parse the rest.
        if not isinstance(distinct, np.ndarray) and len(parse_integers(distinct[:1])[0]):
            places, integers = parse_integers(distinct)
            if len(places) == len(distinct):
                distinct = integers
        if isinstance(distinct, np.ndarray):
            order = np.argsort(distinct)
            return cls(distinct[order]), order
        order = to_numpy(pc.array_sort_indices(distinct), np.int64)
        return cls(as_text(distinct).take(to_arrow(order))), order

    def __len__(self) -> int:
        return len(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Ids, (self.data,)

    @property
    def is_text(self) -> bool:
        return isinstance(self.data, pa.Array)

    @cached_property
    def values(self) -> np.ndarray:
        """All the ids, read-only: int64, or an object array of str."""
        values = self.take(np.arange(len(self)))
        values.flags.writeable = False
        return values

    def take(self, numbers: Any) -> np.ndarray:
        """The ids with these numbers, of the same kind as `values`."""
        ids = self._take(numbers)
        return ids if isinstance(ids, np.ndarray) else np.array(ids.to_pylist(), dtype=object)

    def text(self, numbers: Any) -> pa.Array:
        """The ids with these numbers, as Arrow `large_string`."""
        return as_text(self._take(numbers))

    def lookup(self, ids: Any) -> np.ndarray:
        """The number of each id, or -1 for an unknown one.

        An id with no exact match is tried in its other spellings, such as 12 for 12.0.
        """
        wanted = as_id_array(ids.data if isinstance(ids, Ids) else ids)
        numbers = self.lookup_exactly(wanted)
        if (self.is_text or not isinstance(wanted, np.ndarray)) and numbers.min(initial=0) < 0:
            missed = np.flatnonzero((numbers < 0) & _are_present(wanted))
            coded = as_text(wanted).take(to_arrow(missed)).dictionary_encode()
            numbers[missed] = self._lookup_loosely(coded.dictionary)[to_numpy(coded.indices, int)]
        return numbers

    def lookup_exactly(self, wanted: IdArray) -> np.ndarray:
        if self.is_text:
            return self._lookup_text(as_text(wanted))
        if isinstance(wanted, np.ndarray):
            return self._lookup_integers(wanted)
        places, integers = parse_integers(wanted)
        numbers = np.full(len(wanted), -1, np.int64)
        numbers[places] = self._lookup_integers(integers)
        return numbers

    def asked(self, ids: Any) -> tuple[IdArray, bool]:
        """What a user passed for one id or for many, as an array, and whether it was one."""
        if isinstance(ids, np.ndarray) and ids.ndim == 0:
            ids = ids[()]
        is_one = isinstance(ids, str | bytes) or not isinstance(ids, Iterable)
        if isinstance(ids, tuple) and ids and self.is_text and len(self):
            # Where the ids are tuples, as those of a MultiIndex are, a tuple is one of them.
            flat = not any(isinstance(part, tuple) or str(part).startswith("(") for part in ids)
            is_one = flat and all(str(self.data[end]).startswith("(") for end in (0, -1))
        ids = [ids] if is_one else ids if hasattr(ids, "__getitem__") else list(ids)
        spelt = as_id_array(ids)
        counts = None if self.is_text else as_counts(ids)
        if counts is not None and self.lookup(spelt).max() < 0 <= self.lookup(counts).max():
            return counts, is_one
        return spelt, is_one

    def _lookup_loosely(self, wanted: pa.Array) -> np.ndarray:
        varying = to_arrow(may_vary(wanted))
        plain = normalised(wanted.filter(varying), any_digits=are_decimals(wanted))
        wanted = pc.replace_with_mask(wanted, varying, plain)
        numbers = self.lookup_exactly(wanted)
        if self.is_text:
            spellings, owners = self._by_plain_spelling
            numbers = np.where(numbers < 0, owners[spellings.lookup_exactly(wanted)], numbers)
        return numbers

    @cached_property
    def _by_plain_spelling(self) -> tuple["Ids", np.ndarray]:
        """The normalised spellings of our ids, and the number of the id that has each.

        That is -1 if several ids share the spelling. A last -1 serves lookups that miss.
        """
        varying = np.flatnonzero(may_vary(self.data))
        coded = normalised(self.text(varying), any_digits=True).dictionary_encode()
        codes = to_numpy(coded.indices, int)
        owners = np.empty(len(coded.dictionary), np.int64)
        owners[codes] = np.where(np.bincount(codes)[codes] == 1, varying, -1)
        spellings, order = Ids.sort(coded.dictionary)
        return spellings, np.append(owners[order], -1)

    def _take(self, numbers: Any) -> IdArray:
        numbers = np.asarray(numbers, np.int64)
        if isinstance(self.data, range):
            return numbers + self.data.start
        return self.data.take(to_arrow(numbers) if self.is_text else numbers)

    def _lookup_integers(self, wanted: np.ndarray) -> np.ndarray:
        if len(self) == 0:
            return np.full(len(wanted), -1, np.int64)
        first, last = int(self.data[0]), int(self.data[-1])
        nearest = np.clip(wanted, first, last)
        if isinstance(self.data, range):
            return np.where(nearest == wanted, nearest - first, -1)
        if last - first < _TABLE_SPREAD * len(self):
            return np.where(nearest == wanted, self._by_position[nearest - first], np.int64(-1))
        numbers = np.searchsorted(self.data, nearest)
        return np.where(self.data[numbers] == wanted, numbers, -1)

    def _lookup_text(self, wanted: pa.Array) -> np.ndarray:
        if len(self) <= _REHASHED_IDS:
            found = pc.index_in(wanted, value_set=as_text(self.data))
            return np.where(to_mask(found.is_valid()), to_numpy(found, np.int64), -1)
        return np.where(to_mask(wanted.is_valid()), self._by_hash.find(wanted), -1)

    @cached_property
    def _by_position(self) -> np.ndarray:
        places = np.asarray(self.data) - self.data[0]
        table = np.full(places[-1] + 1, -1, np.int32 if len(self) < 2**31 else np.int64)
        table[places] = np.arange(len(self))
        return table

    @cached_property
    def _by_hash(self) -> "Numbering":
        from oocimpute._ids.numbering import Numbering  # Loads Numba.

        numbering = Numbering()
        numbering.add(self.data)
        return numbering


def _are_present(ids: IdArray) -> np.ndarray | bool:
    return isinstance(ids, np.ndarray) or to_mask(ids.is_valid())
