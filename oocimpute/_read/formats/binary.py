"""NumPy, SciPy and Zarr files."""

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from oocimpute._base.errors import DataError, NotFoundError, OocImputeError
from oocimpute._disk import Location
from oocimpute._read.batches import limits
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.memory.arrays import (
    declare_shape,
    expand_pointers,
    positioned_part,
    read_dense,
    read_sparse,
)
from oocimpute._read.memory.objects import read_array
from oocimpute._read.text.streams import Stream


@contextmanager
def refusing_damage(name: str, kind: str) -> Iterator[None]:
    """A library may raise nearly anything on a damaged file."""
    try:
        yield
    except OocImputeError:
        raise
    except Exception as error:
        if isinstance(error, Warning | MemoryError):
            raise
        raise DataError(f"{name} cannot be read as {kind}; is it truncated? ({error})") from error


def read_npy(stream: Stream, source: Source) -> Iterator[Part]:
    source.report.format = "NumPy array"
    with open_npy(stream) as array, refusing_damage(stream.name, ".npy"):
        yield from read_array(array, source, stream.name)


@contextmanager
def open_npy(stream: Stream) -> Iterator[np.memmap]:
    with stream.random_access(mappable=True) as handle:
        with refusing_damage(stream.name, ".npy"):
            shape, by_column, dtype = _read_npy_header(handle, stream.name)
            start, size = handle.tell(), math.prod(shape) * dtype.itemsize
            if not 0 < size <= os.fstat(handle.fileno()).st_size - start:
                raise DataError(f"{stream.name} is empty or truncated: its shape is {shape}")
            array = np.memmap(handle, dtype, "r", start, shape, "F" if by_column else "C")
        yield array


def _read_npy_header(handle: Any, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(handle) == (1, 0)
    header = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(handle)
    if header[2].hasobject:
        raise DataError(f"{name} holds pickled objects, which are never loaded", "save numbers")
    return header


class _Vector:
    """A one-dimensional array in an archive, read from start to end."""

    def __init__(self, handle: IO[bytes], name: str, kinds: str) -> None:
        self._handle = handle
        shape, _, self._dtype = _read_npy_header(handle, name)
        self.size = math.prod(shape)
        if len(shape) > 1 or self._dtype.kind not in kinds or self._dtype.itemsize > 16:
            raise DataError(f"{name} holds {self._dtype} {shape} where real numbers should be")

    def read(self, count: int) -> np.ndarray:
        return np.frombuffer(self._handle.read(count * self._dtype.itemsize), self._dtype, count)


def is_sparse_npz(archive: zipfile.ZipFile) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def read_sparse_npz(archive: zipfile.ZipFile, name: str, source: Source) -> Iterator[Part]:
    with ExitStack() as stack, refusing_damage(name, "a SciPy sparse matrix"):

        def vector(member: str, kinds: str = "iu") -> _Vector:
            return _Vector(stack.enter_context(archive.open(f"{member}.npy")), name, kinds)

        layout = vector("format", "SU").read(1).astype(str)[0]
        source.report.format = f"SciPy sparse matrix ({layout})"
        sides = vector("shape")
        shape = tuple(sides.read(min(sides.size, 3)).tolist())
        declare_shape(source, shape, name)
        if layout not in ("csr", "csc", "coo"):
            size = sum(member.file_size for member in archive.infolist())
            source.require(4 * size, name, "save it in CSR form")
            yield from read_sparse(_load_whole(archive, layout, shape), source, name)
            return
        values = vector("data", "biuf")
        minor = vector("col" if layout == "coo" else "indices")
        major = vector("row" if layout == "coo" else "indptr")
        lines = shape[layout == "csc"]
        if (minor.size, major.size) != (values.size, values.size if layout == "coo" else lines + 1):
            raise ValueError("its arrays do not agree in length")
        if layout != "coo":
            source.require(10 * major.size, f"the index of {name}", "save it in COO form")
            indptr = major.read(major.size)
            if indptr[0] != 0 or indptr[-1] != values.size or (indptr[1:] < indptr[:-1]).any():
                raise ValueError("its pointers are out of order")
        for start in range(0, values.size, limits.BATCH_ENTRIES):
            count = min(limits.BATCH_ENTRIES, values.size - start)
            span = slice(start, start + count)
            outer = major.read(count) if layout == "coo" else expand_pointers(indptr, span)
            ids = [outer, minor.read(count)][:: -1 if layout == "csc" else 1]
            if any(at.min() < 0 or at.max() >= side for at, side in zip(ids, shape, strict=True)):
                raise ValueError("an index is outside its shape")
            yield positioned_part(source, ids[0], ids[1], values.read(count), name)


def _load_whole(archive: zipfile.ZipFile, layout: str, shape: tuple[int, ...]) -> Any:
    from scipy import sparse

    members = {"dia": ("data", "offsets"), "bsr": ("data", "indices", "indptr")}[layout]
    arrays = tuple(np.lib.format.read_array(archive.open(f"{name}.npy")) for name in members)
    if layout == "dia":
        return sparse.dia_array(arrays, shape=shape)
    matrix = sparse.bsr_array(arrays, shape=shape)
    matrix.check_format()
    return matrix


def read_zarr(name: str, source: Source) -> Iterator[Part]:
    source.report.format = "Zarr array"
    with refusing_damage(name, "Zarr"):
        yield from read_dense(open_zarr(name), source, name)


def open_zarr(name: str) -> Any:
    import zarr

    with refusing_damage(name, "Zarr"):
        node = zarr.open(name, mode="r")
        if isinstance(node, zarr.Group):
            raise DataError(f"{name} is a Zarr group", "name a two-dimensional array inside it")
        return node


def open_weights(name: str) -> Any:
    """The array in a .npy or .zarr, to be read in pieces."""
    location = Location.as_given(name)
    if not location.exists():
        raise NotFoundError(f"there is no file of weights {name}", "check $weight")
    if not name.endswith(".npy"):
        return open_zarr(name)
    if not location.is_local:
        raise DataError(f"{name} is not on this machine", "copy it here, or save it as Zarr")
    with refusing_damage(name, ".npy"):
        return np.lib.format.open_memmap(location.path, "r")
