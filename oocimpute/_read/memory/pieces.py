"""Loading a NumPy, Zarr or Dask array a piece at a time."""

import mmap
from typing import Any

import numpy as np

from oocimpute._read.batches import limits


def chunk_edges(array: Any) -> list[list[int]]:
    chunks = getattr(array, "chunks", None)
    if chunks and isinstance(chunks[0], tuple):
        return [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    height, width = (max(side, 1) for side in chunks or array.shape)
    if chunks or not isinstance(array, np.ndarray):
        # Whole chunks, enough of them to fill a batch.
        height = height if chunks else 1
        width *= max(1, min(limits.BATCH_ENTRIES // (height * width), -(-array.shape[1] // width)))
        height *= max(1, limits.BATCH_ENTRIES // (height * width))
    steps = zip(array.shape, (height, width), strict=True)
    return [[*range(0, side, step), side] for side, step in steps]


def loaded(piece: Any) -> np.ndarray:
    return np.asanyarray(piece.compute() if hasattr(piece, "compute") else piece)


def release_pages(array: Any) -> None:
    """Keep a mapped file out of the resident set. A copy-on-write map would lose its edits."""
    mapped = getattr(array, "_mmap", None)
    if mapped is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapped.madvise(mmap.MADV_DONTNEED)
