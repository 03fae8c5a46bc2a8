"""Matrices with no names: NumPy, masked, mapped, Zarr, Dask and xarray."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import to_arrow
from oocimpute._base.errors import DataError, SettingError, warn
from oocimpute._base.progress import task
from oocimpute._disk import Location, storage_errors
from oocimpute._model import spans
from oocimpute._read import ReadOptions, Source
from oocimpute._read.batches.sieve import to_stored
from oocimpute._read.formats.binary import refusing_damage
from oocimpute._read.memory.arrays import read_dense
from oocimpute._read.memory.packing import Packing, find_packing
from oocimpute._read.memory.pieces import release_pages
from oocimpute._tables.contents import Contents
from oocimpute._tables.filler import Filler, Fills
from oocimpute._tables.forms.form import (
    PIECE_CELLS,
    Form,
    Piece,
    as_integers,
    or_null,
    refuse_options,
)
from oocimpute._write.arrays import ArrayLayout, NpyFile, Region, is_npy
from oocimpute._write.guard import Destination, refuse_own_source

_REGION_CELLS = 1 << 20  # Smaller chunks are read several at a time.
_MOST_REGION_BYTES = 16 * 10**6  # for a row of chunks, or a shard
_COPIES_OF_A_REGION = 5  # as it is read, completed, compressed and written
_BYTES_OF_A_FILL, _BYTES_OF_A_COLUMN = 80, 150
_NUDGES = 1, -1, 2, -2, 3, -3  # tried in turn, where the nearest integer marks a hole


class Coding:
    """Between the numbers in an array and the values that they stand for."""

    def __init__(self, array: Any, source: Source) -> None:
        self._dtype, self._source = np.dtype(array.dtype), source
        self._packing = packing = find_packing(array, source, source.name)
        self.is_scaled = packing is not None and packing.is_scaled
        self.is_plain = not (self.is_scaled or (packing and packing.is_unsigned))

    def values(self, raw: np.ndarray) -> np.ndarray:
        """With NaN for the holes."""
        raw = self._packing.unpack(raw) if self._packing else raw
        values = to_stored(np.ma.getdata(raw), self._source.dtype, self._source.markers)
        return np.where(np.ma.getmask(raw), np.nan, values) if np.ma.is_masked(raw) else values

    def raw(self, values: np.ndarray) -> np.ndarray:
        """The nearest numbers that the array can hold, and that do not mark a hole."""
        packing = self._packing or Packing()
        if self._packing:
            values = ((values - packing.offset) / packing.scale).clip(packing.low, packing.high)
        if self._dtype.kind == "f":
            return values.astype(self._dtype, copy=False)
        kind = np.dtype(f"u{self._dtype.itemsize}") if packing.is_unsigned else self._dtype
        raw = as_integers(values, kind).astype(self._dtype, copy=False)
        for nudge in _NUDGES if packing.holes or self._source.markers else ():
            if not (marks_a_hole := np.isnan(self.values(raw))).any():
                break
            nearest = as_integers(wanted := values[marks_a_hole], kind).astype(np.float64)
            raw[marks_a_hole] = as_integers(
                nearest + np.where(wanted < nearest, -nudge, nudge), kind
            )
        return raw


class ArrayForm(Form):
    """It is completed in regions of whole chunks, so that each is read and written once."""

    rounds_fills = False  # The array's type says what a value may be.
    has_fixed_parts = True

    def __init__(
        self, array: Any, title: str, options: ReadOptions, contents: Contents, scratch: Location
    ) -> None:
        if len(array.shape) != 2:
            raise DataError(
                f"{title} has shape {tuple(array.shape)}, but a matrix has two dimensions",
                "give a single series the shape (n, 1), and use $ordered"
                if len(array.shape) == 1
                else "reshape it, or complete one slice at a time",
                ordered=True,
            )
        if any(side != side for side in array.shape):
            raise DataError(f"{title} has an unknown shape", "call compute_chunk_sizes() first")
        if np.dtype(array.dtype).kind not in "biuf" or 0 in array.shape:
            what = "no cells" if 0 in array.shape else f"{array.dtype}, not real numbers"
            raise DataError(f"{title} holds {what}")
        refuse_options(options, (), title)
        if options.column_markers:
            raise SettingError(f"{title} has no named columns", "give $missing values for all")
        if contents.fill_cols is not None:
            raise SettingError(
                f"{title} is an array, which is filled whole", "leave out $fill_cols"
            )
        contents.place(None, array.shape[1], range(array.shape[1]), title)
        self.title, self.contents, self._array, self._scratch = title, contents, array, scratch
        dtype = np.dtype(array.dtype)
        self.source = Source(title, replace(options, format="wide"), self._read_entries)
        self._coding = Coding(array, self.source)
        if not options.dtype and (self._coding.is_scaled or not np.can_cast(dtype, "float32")):
            self.source.dtype = np.dtype("float64")

    def _read_entries(self, source: Source) -> Iterator[Any]:
        source.report.format = "array"
        if self.path is None:
            yield from read_dense(self._array, source, self.title)
            return
        with refusing_damage(self.title, "an array"):
            yield from read_dense(self._array, source, self.title)

    def parts(self, filler: Filler) -> Iterator[tuple[Any, Region]]:
        array, (height, width) = self._array, self._array.shape
        down, across = self._steps(self._by_rows(filler))
        if self._by_rows(filler) and self._chunk_rows_are_large():
            array = self._copied_by_rows()
        for rows, cols in product(spans(height, 1, down), spans(width, 1, across)):
            yield array, (rows, cols)

    def filled(self, filler: Filler, part: tuple[Any, Region]) -> Piece:
        array, (rows, cols) = part
        raw, numbers = _read(array, (rows, cols)), np.arange(rows.start, rows.stop)
        piece = Piece(numbers, cols, np.ma.getdata(raw), original=raw if filler.is_idle else None)
        if self._by_rows(filler):
            self._fill_rows(filler, raw, piece)
            return piece
        for tile, guesses in filler.tiles(rows, cols):
            holes = np.isnan(self._coding.values(raw[tile]))
            piece.cells[tile] = np.where(holes, self._coding.raw(guesses), piece.cells[tile])
        return piece

    def _fill_rows(self, filler: Filler, raw: np.ndarray, piece: Piece) -> None:
        found = []
        for span in spans(len(raw), raw.shape[1], PIECE_CELLS):
            fills = filler.fill(self._coding.values(raw[span]), piece.numbers[span])
            numbers = piece.cells[span][fills.rows, fills.cols] = self._coding.raw(fills.values)
            if self.lists_fills:
                tagged = np.full(len(numbers), np.nan) if fills.tagged is None else fills.tagged
                written = self._coding.values(numbers)
                found.append((span.start + fills.rows, *fills[1:4], tagged, written))
        if found:
            *fields, piece.written = map(np.concatenate, zip(*found, strict=True))
            piece.fills = Fills._make([*fields, None])

    def columns(self, filler: Filler, piece: Piece) -> tuple[Sequence[str], list[pa.Array]]:
        names = [str(at) for at in range(piece.cells.shape[1])]
        if filler.sample is not None:  # The draws, and the table before them, have one type.
            cells = self._coding.values(piece.original if filler.is_idle else piece.cells)
            return names, [or_null(one, cells.dtype) for one in cells.T]
        cells = piece.cells if self._coding.is_plain else self._coding.values(piece.cells)
        return names, [to_arrow(one) for one in cells.T]

    def array_layout(self, filler: Filler) -> ArrayLayout:
        array, by_rows = self._array, self._by_rows(filler)
        chunks, settings = self._chunks(), {}
        if hasattr(array, "nchunks"):
            settings = _zarr_settings(array)
        elif hasattr(array, "dims"):
            settings = {"dimension_names": list(map(str, array.dims))}
        if chunks is None or (by_rows and self._chunk_rows_are_large()):
            chunks = self._steps(by_rows)
        elif getattr(array, "shards", None) == chunks:
            settings |= {"chunks": array.chunks, "shards": array.shards}
        attributes = dict(getattr(array, "attrs", {}))
        return ArrayLayout(tuple(array.shape), np.dtype(array.dtype), chunks, attributes, settings)

    def gathered(self, filler: Filler, pieces: Iterable[Piece]) -> Any:
        array = self._array
        is_by_column = isinstance(array, np.ndarray) and np.isfortran(array)
        whole = np.empty(array.shape, array.dtype, order="F" if is_by_column else "C")
        for piece in pieces:
            whole[piece.region] = piece.cells
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.array(whole, mask=False, fill_value=array.fill_value)
        if hasattr(array, "dims"):
            return array.copy(data=whole)
        return whole.view(np.matrix) if isinstance(array, np.matrix) else whole

    def is_portable(self, filler: Filler) -> bool:
        is_zarr = hasattr(self._array, "nchunks")
        return is_zarr and not (self._by_rows(filler) or self.source.extras)

    def opened(self, array: Any) -> Any:
        if not (hasattr(self._array, "dims") and hasattr(array, "shape")):
            return array
        if not isinstance(array, np.ndarray):  # xarray would load it.
            import dask.array

            array = dask.array.from_array(array, chunks=array.chunks, name=False)
        return self._array.copy(data=array)

    def check_output(self, out: Destination) -> None:
        refuse_own_source(out, [self.path] if self.path else _files_behind(self._array))

    def needs(self) -> tuple[int, int]:
        cells = max(np.prod(self._steps(by_rows)) for by_rows in (False, True))
        each = _COPIES_OF_A_REGION * self._array.dtype.itemsize
        each += _BYTES_OF_A_FILL * self.lists_fills
        return self._array.shape[1] * _BYTES_OF_A_COLUMN, int(cells * each)

    def warn_of_losses(self, out: Destination) -> None:
        if is_npy(out) and not self._coding.is_plain:
            warn(
                f"{out} holds the packed numbers of {self.title}, without the attributes that "
                "unpack them",
                "to keep those, give the output a name such as out.zarr",
            )

    def _by_rows(self, filler: Filler) -> bool:
        return self.needs_rows or self.lists_fills or not filler.has_tiles

    def _chunks(self) -> tuple[int, int] | None:
        """What is read at once, however little of it is asked for."""
        array = self._array
        shards = getattr(array, "shards", None)
        if shards and np.prod(shards) * array.dtype.itemsize <= _MOST_REGION_BYTES:
            return shards
        preferred = getattr(array, "encoding", {}).get("preferred_chunks", {})
        chunks = getattr(array, "chunks", None) or [
            preferred[name] for name in getattr(array, "dims", ()) if name in preferred
        ]
        return (int(np.max(chunks[0])), int(np.max(chunks[1]))) if len(chunks) == 2 else None

    def _chunk_rows_are_large(self) -> bool:
        """Whether a row of chunks is too large to hold."""
        (height, width), (down, across) = self._array.shape, self._chunks() or (1, 1)
        size = min(down, height) * width * self._array.dtype.itemsize
        return down > 1 and across < width and size > _MOST_REGION_BYTES

    def _steps(self, by_rows: bool) -> tuple[int, int]:
        """The shape of a region. It never depends on the budget, which a resume may change."""
        (height, width), (down, across) = self._array.shape, self._chunks() or (1, 1)
        most = PIECE_CELLS if self.lists_fills or self.needs_rows else _REGION_CELLS
        if by_rows:
            down, across = 1 if self._chunk_rows_are_large() else down, width
        elif down == across == 1:  # A strip of a few rows would read the columns' factor too often.
            down = min(height, int(most**0.5)) if width > most**0.5 * 16 else 1
        across = min(across * max(most // (down * across), 1), width)
        return min(down * max(most // (down * across), 1), height), across

    def _copied_by_rows(self) -> "_Copy":
        (height, width), (down, across) = self._array.shape, self._steps(by_rows=False)
        with storage_errors("write", self._scratch), task("Sorting by rows", height * width) as job:
            copy = _Copy(self._scratch, self._array)
            for region in product(spans(height, 1, down), spans(width, 1, across)):
                raw = _read(self._array, region)
                copy.numbers[region] = np.ma.getdata(raw)
                if np.ma.is_masked(raw):
                    copy.mask[region] = np.ma.getmaskarray(raw)
                job.advance(raw.size)
        return copy


class _Copy:
    """An array on disk, row after row."""

    def __init__(self, folder: Location, array: Any) -> None:
        folder.path.mkdir(parents=True, exist_ok=True)
        shape = int(array.shape[0]), int(array.shape[1])
        self.numbers = NpyFile(folder.path / "numbers.npy", shape, np.dtype(array.dtype))
        self.mask = NpyFile(folder.path / "mask.npy", shape, np.dtype(bool))

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.ma.array(self.numbers[region], mask=self.mask[region])


def _read(array: Any, region: Region) -> np.ndarray:
    """A copy, which may be masked."""
    if hasattr(array, "nchunks"):  # Zarr makes one anyway.
        return array[region]
    if isinstance(array, np.memmap):
        return _read_mapped(array, region)
    part = array[region]
    part = part.compute() if hasattr(part, "compute") else part
    return part.copy() if np.ma.isMaskedArray(part) else np.array(part)


def _read_mapped(array: np.memmap, region: Region) -> np.ndarray:
    """In strips, as a short run of each line brings whole pages, and their neighbours, in."""
    part = array[region]
    copy = np.empty_like(part, subok=False)
    lines, copies = (part.T, copy.T) if np.isfortran(array) else (part, copy)
    for span in spans(len(lines), min(abs(lines.strides[0]), lines[0].nbytes + (1 << 17)), 4 << 20):
        copies[span] = lines[span]
        release_pages(array)
    return copy


def _zarr_settings(array: Any) -> dict[str, Any]:
    metadata = array.metadata
    settings = {"zarr_format": metadata.zarr_format, "fill_value": array.fill_value}
    settings["compressors"] = array.compressors or None
    if names := getattr(metadata, "dimension_names", None):
        settings["dimension_names"] = names
    return settings


def _files_behind(array: Any) -> list[str]:
    """Those that an array in memory reads from, as far as it shows them."""
    if hasattr(array, "dims"):
        named = array.encoding.get("source")
        return [named] if named else _files_behind(array.data) if array.chunks else []
    if hasattr(array, "dask"):
        layers = (getattr(layer, "mapping", {}) for layer in array.dask.layers.values())
        held = (getattr(node, "value", node) for layer in layers for node in layer.values())
        return [file for one in held if hasattr(one, "shape") for file in _files_behind(one)]
    if hasattr(array, "store_path"):
        store = array.store
        root = store.fs.unstrip_protocol(store.path) if hasattr(store, "fs") else None
        root = root or getattr(store, "root", None)
        return [f"{root}/{array.path}".rstrip("/")] if root else []
    while isinstance(array, np.ndarray) and not getattr(array, "filename", None):
        array = array.base
    return [str(name)] if (name := getattr(array, "filename", None)) else []
