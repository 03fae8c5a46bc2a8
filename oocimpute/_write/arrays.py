"""Write a matrix as Zarr or .npy, region by region. It appears only once it is whole."""

import json
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from oocimpute._base.errors import ConflictError, NotFoundError
from oocimpute._disk import Location, storage_errors
from oocimpute._disk.durable import rename, sync
from oocimpute._write.guard import Destination, refuse_our_files

Region = tuple[slice, slice]

SAVE_INTERVAL = 20.0  # seconds between two records of how much is written
_STRIP_BYTES, _LONG_RUN_BYTES = 4 << 20, 256
_MOST_REWRITTEN = 1000  # times a region's own cells
_ZARR_METADATA = ("zarr.json", ".zarray")
_SHARED_CHUNKS = threading.Lock()  # held to write a region that cuts through a chunk


@dataclass(frozen=True)
class ArrayLayout:
    """All that an array is, besides its cells. A .npy file keeps only the first two."""

    shape: tuple[int, int]
    dtype: np.dtype
    chunks: tuple[int, int]
    attributes: dict[str, Any] = field(default_factory=dict)
    zarr_settings: dict[str, Any] = field(default_factory=dict)  # of `zarr.create_array`


def is_array(out: Destination) -> bool:
    return is_npy(out) or str(out).rstrip("/\\").lower().endswith(".zarr")


def is_npy(out: Destination) -> bool:
    return str(out).lower().endswith(".npy")


def check_array_path(out: Any, overwrite: bool) -> None:
    """With `overwrite`, an array may replace one of its own format, and nothing else."""
    refuse_our_files(out)
    target = Location.of(out)
    if not target.exists() or (target.is_folder() and not is_npy(out) and not target.entries()):
        return
    if not (target.is_file() if is_npy(out) else _is_zarr_array(target)):
        raise ConflictError(
            f"{out} exists and is not an array, so it is left alone, even with overwrite",
            "choose another path",
        )
    if not overwrite:
        raise already_exists(out)


def already_exists(out: Destination) -> ConflictError:
    remedy = "choose another path, or replace it with $overwrite"
    return ConflictError(f"{out} already exists", remedy, overwrite=True)


def _is_zarr_array(target: Location) -> bool:
    with suppress(NotFoundError, ValueError, LookupError, TypeError):
        return json.loads((target / "zarr.json").read_bytes())["node_type"] == "array"
    return (target / ".zarray").is_file()


def open_array(out: Any) -> Any:
    """For reading."""
    target = Location.of(out)
    if not is_npy(out):
        import zarr

        return zarr.open_array(target.url, mode="r")
    return np.load(target.path, mmap_mode="r") if target.is_local else out


class ArrayDraft(ABC):
    """An array that is being written in `folder`. Threads may write different regions.

    The regions come in a fixed order, so a count of them is all that a resume needs.
    """

    def __init__(self, out: Any, folder: Location, layout: ArrayLayout) -> None:
        self._target, self._path = Location.of(out), (folder / "array").path
        self._record, self._saved_at = folder / "regions", time.monotonic()
        self.regions_done = 0
        with suppress(NotFoundError, ValueError):
            self.regions_done = int(self._record.read_bytes()) if self._path.exists() else 0
        with storage_errors("write", self._target):
            if not self.regions_done:
                folder.remove()
                folder.path.mkdir(parents=True)
            self._open(layout, is_new=not self.regions_done)

    def write(self, region: Region, cells: np.ndarray) -> None:
        with storage_errors("write", self._target):
            self._write(region, cells)

    def count_region(self) -> None:
        """The next region in the order has been written."""
        self.regions_done += 1
        if time.monotonic() - self._saved_at >= SAVE_INTERVAL:
            self._flush()
            self._record.write_bytes(b"%d" % self.regions_done)
            self._saved_at = time.monotonic()

    def publish(self) -> None:
        target = self._target
        with storage_errors("write", target):
            if not target.is_local:
                self._upload(*target.filesystem())
                return
            self._flush()
            if target.is_folder():  # A rename cannot replace one. It is deleted with the draft's.
                rename(target.path, self._path.with_name("replaced"))
            rename(self._path, target.path)
            with suppress(PermissionError):
                sync(target.path.parent, barrier=True)

    def _flush(self) -> None:
        with storage_errors("write", self._target):
            for path in [*self._path.rglob("*"), self._path]:
                with suppress(FileNotFoundError):  # Zarr renames the files that it is writing.
                    sync(path)

    @abstractmethod
    def _open(self, layout: ArrayLayout, is_new: bool) -> None: ...

    @abstractmethod
    def _write(self, region: Region, cells: np.ndarray) -> None: ...

    @abstractmethod
    def _upload(self, filesystem: Any, path: str) -> None: ...


def open_draft(out: Any, folder: Location, layout: ArrayLayout) -> ArrayDraft:
    return (_NpyDraft if is_npy(out) else _ZarrDraft)(out, folder, layout)


class _NpyDraft(ArrayDraft):
    def _open(self, layout: ArrayLayout, is_new: bool) -> None:
        self._file = NpyFile(self._path, layout.shape, layout.dtype, is_new)

    def _write(self, region: Region, cells: np.ndarray) -> None:
        self._file[region] = cells

    def _upload(self, filesystem: Any, path: str) -> None:
        filesystem.put_file(str(self._path), path)


class _ZarrDraft(ArrayDraft):
    def _open(self, layout: ArrayLayout, is_new: bool) -> None:
        import zarr

        if is_new:
            # JSON has no NumPy numbers, which are common among xarray's attributes.
            plain = json.dumps(layout.attributes, default=lambda one: np.asarray(one).tolist())
            settings = {"chunks": layout.chunks, "attributes": json.loads(plain)}
            settings |= {"shape": layout.shape, "dtype": layout.dtype} | layout.zarr_settings
            zarr.create_array(self._path, **settings)  # type: ignore[arg-type]
        # Zarr would otherwise compare every chunk with the fill value, to leave it out.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._array = zarr.open_array(self._path, mode="r+")
        self._layout = layout

    def _write(self, region: Region, cells: np.ndarray) -> None:
        sides = zip(region, self._layout.chunks, self._layout.shape, strict=True)
        owns_chunks = all(
            span.start % step == 0 and (span.stop % step == 0 or span.stop == size)
            for span, step, size in sides
        )
        with nullcontext() if owns_chunks else _SHARED_CHUNKS:
            self._array[region] = cells

    def _upload(self, filesystem: Any, path: str) -> None:
        """An object store has no rename, but with no metadata the chunks are not yet an array."""
        for name in _ZARR_METADATA:
            with suppress(FileNotFoundError):
                filesystem.rm_file(f"{path}/{name}")
        if old := filesystem.find(path):
            filesystem.rm(old)
        files = (file for file in self._path.rglob("*") if file.is_file())
        for file in sorted(files, key=lambda file: file.name in _ZARR_METADATA):
            filesystem.put_file(str(file), f"{path}/{file.relative_to(self._path).as_posix()}")


class NpyFile:
    """A matrix on disk, of which no more than a few megabytes are resident at once."""

    def __init__(
        self, path: Path, shape: tuple[int, int], dtype: np.dtype, is_new: bool = True
    ) -> None:
        self._path, self.shape, self.dtype = path, shape, dtype
        self._rewriting = threading.Lock()
        if is_new:
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            with path.open("wb") as file:
                np.lib.format.write_array_header_1_0(file, header)
                file.truncate(file.tell() + math.prod(shape) * dtype.itemsize)
        self._start = path.stat().st_size - math.prod(shape) * dtype.itemsize

    def __getitem__(self, region: Region) -> np.ndarray:
        """Of whole rows."""
        rows, width = region[0], self.shape[1]
        count = (rows.stop - rows.start) * width
        cells = np.fromfile(self._path, self.dtype, count, offset=self._offset(rows.start, 0))
        return cells.reshape(-1, width)

    def __setitem__(self, region: Region, cells: np.ndarray) -> None:
        """Not through a map, which on a full disk would kill the process."""
        (rows, cols), width = region, self.shape[1]
        if cells.shape[1] == width:
            self._put(rows.start, 0, [cells])
        elif cells[0].nbytes >= _LONG_RUN_BYTES or width > _MOST_REWRITTEN * cells.shape[1]:
            with self._rewriting:
                self._put(rows.start, cols.start, cells)
        else:  # A write for each short run would be slower than rewriting the rows whole.
            step = max(_STRIP_BYTES // (width * self.dtype.itemsize), 1)
            for first in range(0, len(cells), step):
                part, top = cells[first : first + step], rows.start + first
                with self._rewriting:
                    strip = self[slice(top, top + len(part)), slice(0, width)]
                    strip[:, cols] = part
                    self._put(top, 0, [strip])

    def _put(self, top: int, left: int, runs: Iterable[np.ndarray]) -> None:
        """Each run starts a row below the last."""
        with self._path.open("r+b") as file:
            for row, run in enumerate(runs, top):
                file.seek(self._offset(row, left))
                file.write(np.ascontiguousarray(run, self.dtype).data)

    def _offset(self, row: int, col: int) -> int:
        return self._start + (row * self.shape[1] + col) * self.dtype.itemsize
