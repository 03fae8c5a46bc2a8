"""Where the arrays that go with each block live: the long side's factor, and the residuals."""

import io
import uuid
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from oocimpute._base.errors import DamageError
from oocimpute._disk import Location, storage_errors
from oocimpute._engine.blocks import Block
from oocimpute._engine.simd import aligned_zeros, padded, product


class Shelf(Protocol):
    """One array a block. A pass that changes them reads this shelf and fills its `successor`."""

    @property
    def survives_abandoned_pass(self) -> bool: ...

    def read(self, number: int, shape: tuple[int, ...]) -> np.ndarray: ...

    def write(self, number: int, array: np.ndarray) -> None: ...

    def successor(self) -> "Shelf": ...

    def retire(self) -> None:
        """Free this version, once its successor is whole."""


class InMemory:
    """Updated in place, so that it exists once; a pass that writes must therefore finish."""

    survives_abandoned_pass = False

    def __init__(self) -> None:
        self._arrays: dict[int, np.ndarray] = {}

    def read(self, number: int, shape: tuple[int, ...]) -> np.ndarray:
        return self._arrays[number]

    def write(self, number: int, array: np.ndarray) -> None:
        old = self._arrays.get(number)
        if old is None or old.shape != array.shape:
            self._arrays[number] = array
        elif old is not array:  # What one thread frees, the allocator does not give to another.
            old[...] = array

    def successor(self) -> Self:
        return self

    def retire(self) -> None:
        pass


@dataclass(frozen=True)
class OnDisk:
    """One scratch file a block. A pass reads one version and writes the next, so a task that
    is tried again starts from the same numbers and cannot apply its update twice."""

    folder: Location
    dtype: np.dtype[Any]
    version: int = 0

    survives_abandoned_pass = True

    def read(self, number: int, shape: tuple[int, ...]) -> np.ndarray:
        if len(shape) == 2 and shape[1] == padded(shape[1]):
            array = aligned_zeros(*shape, self.dtype, np.empty)
        else:
            array = np.empty(shape, self.dtype)
        if not array.size:
            return array
        file = self._version_folder() / str(number)
        # A map would cost a page fault for each page that the pass changes.
        with storage_errors("read", file), _opened(file) as data:
            is_whole = data.readinto(array.data) == array.nbytes and not data.read(1)
        if not is_whole:
            raise DamageError(f"the scratch file {file} was changed; run the same command again")
        return array

    def write(self, number: int, array: np.ndarray) -> None:
        if not array.size:
            return
        file = self._version_folder() / str(number)
        if not file.is_local:
            file.write_bytes(array.data)
            return
        # A worker that was given up for lost may still be writing the same block.
        partial = self._version_folder() / uuid.uuid4().hex
        partial.write_bytes(array.data)
        with storage_errors("write", file):
            partial.path.replace(file.path)

    def successor(self) -> Self:
        return replace(self, version=self.version + 1)

    def retire(self) -> None:
        self._version_folder().remove()

    def _version_folder(self) -> Location:
        return self.folder / f"version-{self.version}"


def _opened(file: Location) -> io.BufferedIOBase:
    return file.path.open("rb") if file.is_local else io.BytesIO(file.read_bytes())


@dataclass(frozen=True)
class TallFactor:
    """The long side's factor, but for lines of up to `light` entries, which are solved afresh."""

    shelf: Shelf
    light: int
    width: int
    rotation: np.ndarray | None = None  # is applied when a pass next reads the rows anyway

    def rows(self, block: Block) -> np.ndarray:
        stored = int(np.count_nonzero(block.is_stored(self.light)))
        rows = self.shelf.read(block.number, (stored, self.width))
        return rows if self.rotation is None else product(rows, self.rotation)

    def times(self, small: np.ndarray) -> Self:
        return replace(self, rotation=small if self.rotation is None else self.rotation @ small)

    def successor(self, width: int) -> "TallFactor":
        return TallFactor(self.shelf.successor(), self.light, width)
