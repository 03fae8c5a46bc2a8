"""The first pass: give ids provisional numbers, count their entries, and spool the entries."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._base.jit import kernel
from oocimpute._base.threads import ending, thread_pool
from oocimpute._ids import IdArray, Ids, as_id_array
from oocimpute._ids.hashing import DistinctCount
from oocimpute._ids.numbering import Numbering
from oocimpute._ingest.plan import Budget
from oocimpute._ingest.records import Form, Spool
from oocimpute._read import Part, Source

_CENSUS_STRIDE = 1 << 15


class Side(NamedTuple):
    """The rows or the columns. A *line* is an id with entries, counted in the ids' order."""

    ids: Ids
    numbers: np.ndarray  # the id number of each line
    counts: np.ndarray  # the entries of each line, repeats included
    line_of: np.ndarray  # the line of each provisional number


class Tally:
    """The ids met so far on one side, and how often."""

    def __init__(self) -> None:
        self.numbering = Numbering()
        self._counts = np.zeros(0, np.int64)

    def add(self, ids: IdArray, records: np.ndarray, field: int) -> None:
        numbers = self._numbers(ids)
        _count_and_record(numbers, self._counts, records, field)

    def met(self) -> tuple[IdArray, np.ndarray]:
        """The ids by their provisional numbers, and their counts."""
        return self.numbering.ids(), self._counts[: len(self.numbering)]

    def add_met(self, ids: IdArray, counts: np.ndarray) -> None:
        """Take in what another tally has `met`."""
        numbers = self._numbers(ids)
        self._counts[numbers] += counts

    def _numbers(self, ids: IdArray) -> np.ndarray:
        numbers = self.numbering.add(ids)
        if len(self.numbering) > len(self._counts):
            counts = np.zeros(2 * len(self.numbering), np.int64)
            counts[: len(self._counts)] = self._counts
            self._counts = counts
        return numbers

    def finish(self, declared: range | IdArray | None, stored: list[Ids], budget: Budget) -> Side:
        """Put the ids in order. `declared` and `stored` ones are kept even without entries."""
        met = self.numbering.ids()
        self.numbering = Numbering()  # Frees the hash table before the sort.
        if stored:
            others = [] if declared is None else [declared]
            declared = _union([*(ids.data for ids in stored), *others], met, budget)
        if declared is None:
            ids, order = Ids.sort(met)
            index = np.arange(len(ids), dtype=np.int64)
        else:
            ids = (
                Ids(declared) if isinstance(declared, range) else Ids.sort(as_id_array(declared))[0]
            )
            numbers = ids.lookup(met)
            order = np.argsort(numbers)
            index = numbers[order]
            if index[0] < 0:
                raise DataError(f"the id {met[int(order[0])]} lies outside the declared shape")
        line_of = np.empty(len(order), np.uint32)
        line_of[order] = np.arange(len(order), dtype=np.uint32)
        counts, self._counts = self._counts[order], np.zeros(0, np.int64)
        return Side(ids, index, counts, line_of)


def _union(parts: list[range | IdArray], met: IdArray, budget: Budget) -> range | IdArray:
    """A range is kept as one where it can be, since it may be far longer than its entries."""
    ranges = [part for part in parts if isinstance(part, range)]
    if len(ranges) == len(parts) and isinstance(met, np.ndarray):
        longest = max(ranges, key=len)
        ends = [met.min(), met.max(), *(part[end] for part in ranges for end in (0, -1))]
        if all(int(end) in longest for end in ends):
            return longest
    count = len(met) + sum(map(len, ranges))
    budget.note_ids(count, 16 * count)
    union = Numbering()
    for part in (met, *parts):
        union.add(as_id_array(part))
    return union.ids()


class _Census:
    """Goes on counting one side's ids, in little memory, so that a refusal can say what is enough.

    The share that was read would not tell: new ids may stop early, or come only at the end.
    """

    def __init__(self, met: Numbering) -> None:
        self._distinct, self._is_text = DistinctCount(), False
        self._least = len(met), met.nbytes
        self.add(met.ids())

    def add(self, ids: IdArray) -> None:
        self._is_text |= not isinstance(ids, np.ndarray)
        for start in range(0, len(ids), _CENSUS_STRIDE):
            self._distinct.add(ids[start : start + _CENSUS_STRIDE])

    def needs(self) -> tuple[int, int]:
        """The count of ids, and the bytes of their table."""
        count, text = self._distinct.at_most()
        size = Numbering.most_bytes(count, text if self._is_text else None)
        return max(count, self._least[0]), max(size, self._least[1])


class Collector:
    """Takes in batches. Its records hold the provisional numbers of the row and the column."""

    def __init__(self, budget: Budget, new_spool: Callable[[Form], Spool]) -> None:
        self.rows, self.cols = Tally(), Tally()
        self.spool: Spool | None = None
        self._budget = budget
        self._new_spool = new_spool
        self._census: list[_Census] = []  # Once the ids have outgrown the budget.

    def collect(self, parts: Iterable[Part]) -> None:
        # The source is read in the caller's thread, to which a generator may be bound.
        with thread_pool(1) as helper, ending(parts):
            pending: Future[None] | None = None
            for part in parts:
                rows, cols, values = part.batch
                if values is None or len(values) == 0:
                    continue
                if self.spool is None:
                    form = Form(values.dtype, part.weights is not None, part.times is not None)
                    self._budget.note_form(form)
                    self.spool = self._new_spool(form)
                # Copies, since a generator may fill the same arrays again for its next batch.
                records = records_of(part, self.spool.form)
                ids = [x.copy() if isinstance(x, np.ndarray) else x for x in (rows, cols)]
                if pending:
                    pending.result()
                pending = helper.submit(self._add, self.spool, ids, records)
            if pending:
                pending.result()
        if self._census:
            counts, sizes = zip(*(side.needs() for side in self._census), strict=True)
            self._budget.note_ids(sum(counts), sum(sizes), min(counts))
            raise AssertionError("the census found fewer ids than had been met")

    def sides(self, source: Source) -> list[Side]:
        """The rows and the columns, once the source is read."""
        return [
            self.rows.finish(source.row_ids, [axes.rows for axes in source.stores], self._budget),
            self.cols.finish(source.col_ids, [axes.cols for axes in source.stores], self._budget),
        ]

    def close(self) -> None:
        if self.spool is not None:
            self.spool.close()

    def _add(self, spool: Spool, ids: list[IdArray], records: np.ndarray) -> None:
        if self._census:
            for side, some in zip(self._census, ids, strict=True):
                side.add(some)
            return
        tallies = self.rows, self.cols
        for field, tally in enumerate(tallies):
            tally.add(ids[field], records, field)
        count = sum(len(tally.numbering) for tally in tallies)
        if self._budget.has_room_for(count, sum(tally.numbering.nbytes for tally in tallies)):
            spool.write(len(spool), records)
        else:
            self._census = [_Census(tally.numbering) for tally in tallies]
            self.rows, self.cols = Tally(), Tally()


def records_of(part: Part, form: Form) -> np.ndarray:
    """Records that lack only their two numbers."""
    records = form.new(len(part.batch.rows))
    form.values(records)[:] = part.batch.values
    if form.has_weights:
        form.weights(records)[:] = 1 if part.weights is None else part.weights
    if form.has_times:
        if part.times is None:
            raise DataError("some of the files have times, and others have none")
        form.times(records)[:] = part.times
    return records


@kernel
def _count_and_record(
    numbers: np.ndarray, counts: np.ndarray, records: np.ndarray, field: int
) -> None:
    for i in range(len(records)):
        counts[numbers[i]] += 1
        records[i, field] = numbers[i]
