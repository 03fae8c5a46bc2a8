"""Telling values apart, and counting the distinct ones, without holding their text."""

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._ids.convert import IdArray, text_buffers

_ODD, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_SAMPLE = 1 << 16  # The count's standard error is 1 / √this: 0.4%.
_MARGIN = 1.02


def hashes(values: IdArray) -> np.ndarray:
    """64 bits for each, so that even among millions of values no two are likely to share them."""
    found = np.empty(len(values), np.uint64)
    _hash_text(*(np.array(buffer) for buffer in text_buffers(values)), found)
    return found


class DistinctCount:
    """Keeps the smallest hashes. They are a random sample of the distinct values, and the largest
    of them tells what share the sample is."""

    def __init__(self) -> None:
        self._hashes, self._lengths = np.empty(0, np.uint64), np.empty(0, np.int64)

    def add(self, values: IdArray) -> None:
        found, lengths = hashes(values), np.diff(text_buffers(values)[0])
        if len(self._hashes) == _SAMPLE:
            is_small = found < self._hashes[-1]
            found, lengths = found[is_small], lengths[is_small]
        found, places = np.unique(np.concatenate([self._hashes, found]), return_index=True)
        self._hashes = found[:_SAMPLE]
        self._lengths = np.concatenate([self._lengths, lengths])[places[:_SAMPLE]]

    def at_most(self) -> tuple[int, int]:
        """The number of distinct values, and the bytes of their text. Exact for a few."""
        scale = 1.0 if len(self._hashes) < _SAMPLE else _MARGIN * 2**64 / int(self._hashes[-1])
        return round(len(self._hashes) * scale), round(self._lengths.sum() * scale)


@kernel
def _hash_text(offsets: np.ndarray, utf8: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(found)):
        bits = _ODD
        for at in range(offsets[i], offsets[i + 1]):
            bits = (bits ^ np.uint64(utf8[at])) * _ODD
            bits ^= bits >> _HALF
        found[i] = bits * _ODD
