"""A growing hash table that numbers ids in the order in which they first appear."""

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._base.jit import kernel
from oocimpute._ids.convert import IdArray, text_buffers, text_from_buffers

# A slot holds 32 bits of an id's hash above its number plus one; 0 is a free slot.
_HALF = np.uint64(32)
_LOW = np.uint64(2**32 - 1)
_ONE = np.uint64(1)
_ODD = np.uint64(0x9E3779B97F4A7C15)
_MAX_IDS = 2**31
_SHORTCUTS_PER_ID, _MOST_SHORTCUTS = 8, 1 << 22
_STRIDE = 1 << 16  # Room is made for this many new ids at a time.


class Numbering:
    """Holds integers until the first text arrives, and from then on holds every id as text."""

    def __init__(self) -> None:
        self._count = 0
        self._slots = np.zeros(16, np.uint64)
        self._keys = np.zeros(1, np.int64)  # the integers, or offsets into `_utf8`
        self._utf8: np.ndarray | None = None
        # Indexed by small integer ids: their number plus one, which saves the hash lookup.
        self._shortcuts = np.zeros(0, np.uint32)
        self._is_ascending = True  # While integers arrive in order, they need no hash table.

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        text = 0 if self._utf8 is None else int(self._keys[self._count])
        return self._slots.nbytes + self._shortcuts.nbytes + 8 * self._count + text

    @staticmethod
    def most_bytes(count: int, text_bytes: int | None) -> int:
        """What `nbytes` may come to with so many ids: text of this size, or else integers."""
        slots = 1 << (3 * (count + _STRIDE) // 2).bit_length()
        return 8 * (slots + count) + (
            4 * _shortcut_count(count) if text_bytes is None else text_bytes
        )

    def ids(self) -> IdArray:
        """The ids so far, by number."""
        if self._utf8 is None:
            return self._keys[: self._count]
        return text_from_buffers(self._keys[: self._count + 1], self._utf8)

    def add(self, ids: IdArray) -> np.ndarray:
        """The number of each id, giving new ones the next free numbers."""
        if self._utf8 is None and not isinstance(ids, np.ndarray):
            self._turn_to_text()
        numbers = np.empty(len(ids), np.int64)
        for start in range(0, len(ids), _STRIDE):
            self._add_stride(ids[start : start + _STRIDE], numbers[start : start + _STRIDE])
        return numbers

    def find(self, ids: IdArray) -> np.ndarray:
        """The number of each id in a table of text, or -1."""
        numbers = np.empty(len(ids), np.int64)
        offsets, utf8 = text_buffers(ids)
        table = self._slots, self._keys, self._utf8, self._count
        _number_text(*table, offsets, _read_only(utf8), False, numbers)
        return numbers

    def _add_stride(self, ids: IdArray, numbers: np.ndarray) -> None:
        most = self._count + len(ids)
        if most > _MAX_IDS:
            raise DataError(f"one side has more than {_MAX_IDS:,} distinct ids, which is the limit")
        if self._is_ascending and self._utf8 is None and self._add_ascending(ids, numbers):
            return
        if 3 * most > 2 * len(self._slots):
            slots = np.zeros(1 << (3 * most // 2).bit_length(), np.uint64)
            _move_slots(self._slots, slots)
            self._slots = slots
        self._keys = _with_room(self._keys, most + 1)
        if self._utf8 is None:
            integers = _read_only(np.ascontiguousarray(ids, np.int64))
            size = _shortcut_count(self._count)
            if size > len(self._shortcuts):
                self._shortcuts = np.zeros(size, np.uint32)
            self._count = _number_integers(
                self._slots, self._shortcuts, self._keys, self._count, integers, numbers
            )
        else:
            offsets, utf8 = text_buffers(ids)
            self._utf8 = _with_room(self._utf8, self._keys[self._count] + len(utf8))
            table = self._slots, self._keys, self._utf8, self._count
            self._count = _number_text(*table, offsets, _read_only(utf8), True, numbers)

    def _add_ascending(self, ids: IdArray, numbers: np.ndarray) -> bool:
        """Number ids that continue in order. Otherwise hash the earlier ones, and return False."""
        earlier = self._keys[: self._count]
        joined = np.concatenate([earlier[-1:], np.asarray(ids, np.int64)])
        if (joined[1:] < joined[:-1]).any():
            self._is_ascending, self._count = False, 0
            self.add(earlier.copy())
            return False
        is_new = np.append(True, joined[1:] > joined[:-1])[-len(ids) :]
        numbers[:] = self._count - 1 + is_new.cumsum()
        count = int(numbers[-1]) + 1
        self._keys = _with_room(self._keys, count + 1)
        self._keys[self._count : count], self._count = joined[-len(ids) :][is_new], count
        return True

    def _turn_to_text(self) -> None:
        integers = self._keys[: self._count]
        self._count, self._keys, self._utf8 = 0, np.zeros(1, np.int64), np.empty(0, np.uint8)
        self._slots[:] = 0
        self._shortcuts = np.zeros(0, np.uint32)
        self.add(integers)


def _shortcut_count(ids: int) -> int:
    return min(1 << (_SHORTCUTS_PER_ID * ids).bit_length(), _MOST_SHORTCUTS)


def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    larger = np.empty(size + size // 2, array.dtype)
    larger[: len(array)] = array
    return larger


def _read_only(array: np.ndarray) -> np.ndarray:
    """Numba compiles again for a read-only array, so we pass only those."""
    view = array.view()
    view.flags.writeable = False
    return view


@kernel
def _tag(bits: np.uint64) -> np.uint64:
    bits *= _ODD
    return ((bits ^ (bits >> _HALF)) * _ODD) >> _HALF


@kernel
def _move_slots(old: np.ndarray, new: np.ndarray) -> None:
    mask = np.uint64(len(new) - 1)
    for slot in old:
        if slot:
            place = (slot >> _HALF) & mask
            while new[place]:
                place = (place + _ONE) & mask
            new[place] = slot


@kernel
def _number_integers(
    slots: np.ndarray,
    shortcuts: np.ndarray,
    keys: np.ndarray,
    count: int,
    ids: np.ndarray,
    numbers: np.ndarray,
) -> int:
    mask = np.uint64(len(slots) - 1)
    for i in range(len(ids)):
        bits = np.uint64(ids[i])
        is_small = bits < np.uint64(len(shortcuts))
        if is_small and shortcuts[bits]:
            numbers[i] = shortcuts[bits] - _ONE
            continue
        tag = _tag(bits)
        place = tag & mask
        while True:
            slot = slots[place]
            if slot == 0:
                keys[count] = ids[i]
                numbers[i] = count
                count += 1
                slots[place] = tag << _HALF | np.uint64(count)
                break
            if slot >> _HALF == tag and keys[(slot & _LOW) - _ONE] == ids[i]:
                numbers[i] = (slot & _LOW) - _ONE
                break
            place = (place + _ONE) & mask
        if is_small:
            shortcuts[bits] = numbers[i] + 1
    return count


@kernel
def _number_text(
    slots: np.ndarray,
    known_offsets: np.ndarray,
    known_utf8: np.ndarray,
    count: int,
    offsets: np.ndarray,
    utf8: np.ndarray,
    insert: bool,
    numbers: np.ndarray,
) -> int:
    mask = np.uint64(len(slots) - 1)
    for i in range(len(numbers)):
        bits = _ODD
        for at in range(offsets[i], offsets[i + 1]):
            bits = (bits ^ np.uint64(utf8[np.uint64(at)])) * _ODD
        numbers[i] = _tag(bits)
    for i in range(len(numbers)):
        start, length = offsets[i], offsets[i + 1] - offsets[i]
        tag = np.uint64(numbers[i])
        place = tag & mask
        numbers[i] = -1
        while slots[place]:
            if slots[place] >> _HALF == tag:
                number = np.int64(slots[place] & _LOW) - 1
                known = known_offsets[number]
                if known_offsets[number + 1] - known == length:
                    difference = 0
                    for k in range(length):
                        difference |= known_utf8[np.uint64(known + k)] ^ utf8[np.uint64(start + k)]
                    if difference == 0:
                        numbers[i] = number
                        break
            place = (place + _ONE) & mask
        if insert and numbers[i] < 0:
            end = known_offsets[count]
            for k in range(length):
                known_utf8[end + k] = utf8[start + k]
            numbers[i] = count
            count += 1
            known_offsets[count] = end + length
            slots[place] = tag << _HALF | np.uint64(count)
    return count
