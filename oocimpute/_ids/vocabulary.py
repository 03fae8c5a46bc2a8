"""An ordered set of ids, in which an id's number is its position."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import to_arrow, to_mask, to_numpy
from oocimpute._ids.convert import IdArray, as_id_array, as_text, parse_integers

if TYPE_CHECKING:
    from oocimpute._ids.numbering import Numbering

# Arrow hashes a vocabulary anew at each call, which only pays for one about this small.
_REHASHED_IDS = 20_000
# Integers that fill at least one in this many places of their span are looked up by position.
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
        # Most text shows itself in its first id, which spares parsing the rest.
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
        """The number of each id, or -1 for an unknown one."""
        wanted = as_id_array(ids.data if isinstance(ids, Ids) else ids)
        if self.is_text:
            return self._lookup_text(as_text(wanted))
        if isinstance(wanted, np.ndarray):
            return self._lookup_integers(wanted)
        places, integers = parse_integers(wanted)
        numbers = np.full(len(wanted), -1, np.int64)
        numbers[places] = self._lookup_integers(integers)
        return numbers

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
