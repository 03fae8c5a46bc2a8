"""Matrices whose ids are positions: dense arrays with NaN, and SciPy sparse ones."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._base.missing import with_nan
from oocimpute._read.batches import limits
from oocimpute._read.batches.sieve import Sieve, to_stored
from oocimpute._read.batches.source import Batch, Part, Source, Tile
from oocimpute._read.memory.cell_weights import weights_for
from oocimpute._read.memory.packing import find_packing
from oocimpute._read.memory.pieces import chunk_edges, loaded, release_pages

_WORTH_TILES = 0.1  # of the first tile's cells; a sparser array takes less disk as entries


def declare_shape(source: Source, shape: tuple[int, ...], where: str, first: int = 0) -> None:
    if len(shape) != 2:
        raise DataError(f"{where} has shape {shape}, but a matrix has two dimensions")
    if max(shape) > limits.MAX_DECLARED_SIDE:
        raise DataError(
            f"{where} declares a shape of {shape[0]:,} x {shape[1]:,}; "
            f"the limit is {limits.MAX_DECLARED_SIDE:,} a side"
        )
    if source.options.header or source.options.skip_cols or source.options.keep_cols:
        problem = f"{where} is a matrix whose rows and columns have no names, and is read whole"
        source.report.doubt("matrix", problem, "leave out $header, $skip_cols and $keep_cols")
    source.declare(range(first, first + shape[0]), range(first, first + shape[1]))
    if weights := weights_for(source, where):
        weights.check_shape(shape)
        source.weigh = lambda part: weights.weigh(part, *(ids - first for ids in part.batch[:2]))


def positioned_part(
    source: Source, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, where: str
) -> Part:
    if values.dtype.kind not in "biuf":
        raise DataError(f"{where} holds {values.dtype}, not real numbers")
    sieve = Sieve(source, len(rows), lambda i: f"{where}, row {rows[i]}, column {cols[i]}")
    stored = sieve.check_values(values)
    ids = (side.astype(np.int64, copy=False) for side in (rows, cols))
    part = sieve.part(next(ids), next(ids), stored)
    return part._replace(batch=part.batch._replace(values=None)) if source.pairs else part


def tile_part(source: Source, tile: np.ndarray, top: int, left: int, where: str) -> Part:
    """The observed cells of a piece of a dense matrix."""
    if tile.dtype.kind not in "biuf":
        raise DataError(f"{where} holds {tile.dtype}, not real numbers")
    cells = np.ma.getdata(tile)
    rows, cols = np.nonzero(~(np.isnan(cells) | np.ma.getmask(tile)))
    part = positioned_part(source, rows + top, cols + left, np.asarray(cells[rows, cols]), where)
    return part._replace(missing=part.missing + tile.size - len(rows))


def _hand_over(source: Source, tile: np.ndarray, top: int, left: int, where: str) -> Part:
    """Give the cells to `take_tile`, and return the account of them with no entries."""
    assert source.take_tile is not None
    cells = to_stored(np.asarray(np.ma.getdata(tile)), source.dtype, source.markers)
    if np.ma.is_masked(tile):
        cells = np.where(np.ma.getmask(tile), np.nan, cells)
    nothing = Batch(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, source.dtype))
    if np.isinf(cells).any():
        part = tile_part(source, tile, top, left, where)._replace(batch=nothing)
        cells = np.where(np.isinf(cells), np.nan, cells)
    else:
        part = Part(nothing, missing=int(np.count_nonzero(np.isnan(cells))))
    source.outliers.add_tile(top, left, cells)
    source.take_tile(Tile(top, left, cells))
    return part


def _is_worth_tiles(tile: np.ndarray) -> bool:
    if tile.dtype.kind not in "biuf":
        return False
    return bool(np.mean(~(np.isnan(np.ma.getdata(tile)) | np.ma.getmask(tile))) >= _WORTH_TILES)


def read_dense(array: Any, source: Source, where: str) -> Iterator[Part]:
    """Read a NumPy, Zarr or Dask array, loading each of its chunks once."""
    if any(side != side for side in array.shape):
        raise DataError(f"{where} has an unknown shape", "call compute_chunk_sizes() on it first")
    if source.row_ids is not None:
        raise DataError(f"{where} would overwrite the cells of the file before it; join the arrays")
    declare_shape(source, tuple(array.shape), where)
    edges, packing = chunk_edges(array), find_packing(array, source, where)
    if not isinstance(array, np.ndarray):
        # A chunk is unpacked whole, however little of it lies within the array.
        sides = getattr(array, "chunksize", None) or getattr(array, "chunks", None) or ()
        cells = math.prod(max(side) if isinstance(side, tuple) else side for side in sides)
        source.require(
            2 * cells * array.dtype.itemsize, f"one chunk of {where}", "give it smaller chunks"
        )
    read = None if source.take_tile else tile_part
    for (top, bottom), (left, right) in product(*map(pairwise, edges)):
        chunk = loaded(array[top:bottom, left:right])
        by_column = abs(chunk.strides[0]) < abs(chunk.strides[1])
        for rows, cols in _tiles(chunk.shape, by_column):
            tile = _as_numbers(chunk[rows, cols], source, where)
            tile = packing.unpack(tile) if packing else tile
            read = read or (_hand_over if _is_worth_tiles(tile) else tile_part)
            yield read(source, tile, top + rows.start, left + cols.start, where)
            release_pages(array)


def _tiles(shape: tuple[int, ...], by_column: bool) -> Iterator[tuple[slice, slice]]:
    """Cut a matrix into batches that are contiguous in memory."""
    outer, inner = shape[::-1] if by_column else shape
    across = max(1, min(inner, limits.BATCH_ENTRIES))
    down = limits.BATCH_ENTRIES // across
    for start, offset in product(range(0, outer, down), range(0, inner, across)):
        major, minor = slice(start, start + down), slice(offset, offset + across)
        yield (minor, major) if by_column else (major, minor)


def _as_numbers(tile: np.ndarray, source: Source, where: str) -> np.ndarray:
    if isinstance(tile, np.matrix):
        tile = np.asarray(tile)
    if tile.dtype.kind not in "OU":
        return tile
    try:
        return with_nan(tile, source.markers)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{where} must hold numbers, with NaN or None for holes: {error}") from None


def read_sparse(matrix: Any, source: Source, where: str) -> Iterator[Part]:
    """Read every stored entry: zeros are observations, and repeats are not summed."""
    declare_shape(source, matrix.shape, where)
    if matrix.format == "dia":
        yield from _read_diagonals(matrix, source, where)
        return
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocoo(copy=False)
    for start in range(0, matrix.nnz, limits.BATCH_ENTRIES):
        span = slice(start, min(start + limits.BATCH_ENTRIES, matrix.nnz))
        if matrix.format == "coo":
            rows, cols = matrix.row[span], matrix.col[span]
        else:
            rows, cols = expand_pointers(matrix.indptr, span), matrix.indices[span]
            if matrix.format == "csc":
                rows, cols = cols, rows
        yield positioned_part(source, rows, cols, matrix.data[span], where)


def expand_pointers(indptr: np.ndarray, span: slice) -> np.ndarray:
    """The line of each entry in a span of a compressed sparse matrix."""
    ends = np.array([span.start, span.stop - 1], indptr.dtype)
    first, last = np.searchsorted(indptr, ends, side="right") - 1
    counts = np.diff(np.clip(indptr[first : last + 2], span.start, span.stop))
    return np.repeat(np.arange(first, last + 1), counts)


def _read_diagonals(matrix: Any, source: Source, where: str) -> Iterator[Part]:
    # SciPy's own conversion of this format drops stored zeros.
    height, width = matrix.shape
    for offset, diagonal in zip(matrix.offsets.tolist(), matrix.data, strict=True):
        stop = min(width, height + offset, len(diagonal))
        for start in range(max(offset, 0), stop, limits.BATCH_ENTRIES):
            cols = np.arange(start, min(start + limits.BATCH_ENTRIES, stop))
            yield positioned_part(source, cols - offset, cols, diagonal[cols], where)
