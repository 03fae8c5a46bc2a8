"""What an ingest may take of the memory."""

import numpy as np

from oocimpute._base.budget import LIBRARY_BYTES, require_memory
from oocimpute._base.threads import MOST_THREADS
from oocimpute._ingest.records import Form
from oocimpute._store import layout

_MB = 10**6
_READING = 110 * _MB  # the reader's buffers and the batches under way
_FIRST_IDS = 20 * _MB  # so that the least budget named at the start does for most data
_PER_ID = 32  # counts, orders and renumbering tables, besides the hash table
_PER_SORTED_ENTRY = 60  # one thread's copies of a block
_BUFFERED_ENTRIES = 1 << 21


class Budget:
    """Shares out `memory` bytes for the whole process, or refuses them. None sets no limit."""

    def __init__(self, memory: int | None) -> None:
        self._memory = memory
        self._id_bytes, self._per_sorted_entry = _FIRST_IDS, _PER_SORTED_ENTRY
        spare = self._spare(_READING, "ingest")
        self.room = spare + _READING / 2  # for what a reader cannot take in pieces
        self.reserved = LIBRARY_BYTES + _FIRST_IDS + _READING // 2
        # Sorting in memory holds every record twice, in 16 bytes at the most.
        self.buffered_entries = int(min(_BUFFERED_ENTRIES, spare / 2 / 32))

    def note_form(self, form: Form) -> None:
        """Weights and times make a record longer than the 4 words that were planned for."""
        if not form.is_plain:
            self.buffered_entries = self.buffered_entries * 4 // form.words
            self._per_sorted_entry = _PER_SORTED_ENTRY * (form.words + 1) // 4

    def has_room_for(self, count: int, table_bytes: int) -> bool:
        """For so many ids, in tables of this size."""
        self._id_bytes = max(table_bytes + count * _PER_ID, _FIRST_IDS)
        return self._memory is None or LIBRARY_BYTES + self._id_bytes + _READING <= self._memory

    def note_ids(self, count: int, table_bytes: int, longest_line: int = 0) -> None:
        """Refuse a budget without room for all the ids that there are."""
        self.has_room_for(count, table_bytes)
        working = max(_READING, longest_line * self._per_sorted_entry)
        self._spare(working, f"ingest, with about {count:,} distinct ids,")

    def note_lines(self, count: int) -> None:
        """The same for an array that comes as tiles, which has no batches under way."""
        self.has_room_for(count, 0)
        self._spare(_READING // 2, f"ingest, with {count:,} rows and columns,")

    def threads(self, largest_block: int) -> int:
        each = max(largest_block, layout.MAX_BLOCK_ENTRIES) * self._per_sorted_entry
        spare = self._spare(each, f"sorting a block of {largest_block:,} entries")
        return int(min(1 + spare / 2 / each, MOST_THREADS))

    def _spare(self, working_bytes: int, work: str) -> float:
        needed = LIBRARY_BYTES + self._id_bytes + working_bytes
        require_memory(self._memory, needed, work)
        return np.inf if self._memory is None else self._memory - needed
