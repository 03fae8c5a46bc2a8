"""Where the long side's factor lives, block by block."""

import mmap
import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from oocimpute._base.errors import DamageError
from oocimpute._disk import Location, storage_errors
from oocimpute._engine.simd import realigned


class Tall(ABC):
    """Enough for passes that only read. One that writes fills the `successor`."""

    survives_abandoned_pass = False

    @abstractmethod
    def read(self, number: int, rows: int) -> np.ndarray: ...

    def write(self, number: int, block: np.ndarray) -> None:
        raise TypeError(f"{type(self).__name__} is read-only")

    def successor(self) -> Self:
        return self

    def retire(self) -> None:  # noqa: B027 (most have nothing to free)
        """Free this version, once its successor is whole."""


class TallInMemory(Tall):
    """Updated in place, so that it exists once; a pass that writes must therefore finish."""

    def __init__(self) -> None:
        self._blocks: dict[int, np.ndarray] = {}

    def read(self, number: int, rows: int) -> np.ndarray:
        return self._blocks[number]

    def write(self, number: int, block: np.ndarray) -> None:
        old = self._blocks.get(number)
        if old is None or old.shape != block.shape:
            self._blocks[number] = block
        elif old is not block:  # What one thread frees, the allocator does not give to another.
            old[...] = block


@dataclass(frozen=True)
class TallOnDisk(Tall):
    """One scratch file a block. A pass reads one version and writes the next, so a task that
    is tried again starts from the same numbers and cannot apply its update twice."""

    folder: Location
    dtype: np.dtype[Any]
    version: int = 0

    survives_abandoned_pass = True

    def read(self, number: int, rows: int) -> np.ndarray:
        file = self._version_folder() / str(number)
        if file.is_local:
            with storage_errors("read", file), file.path.open("rb") as opened:
                data: Any = mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_COPY)
        else:
            data = file.read_bytes()
        if len(data) % (rows * self.dtype.itemsize):
            raise DamageError(f"the scratch file {file} was changed; run the same command again")
        return realigned(np.frombuffer(data, self.dtype).reshape(rows, -1))

    def write(self, number: int, block: np.ndarray) -> None:
        file = self._version_folder() / str(number)
        if not file.is_local:
            file.write_bytes(block.data)
            return
        # A worker that was given up for lost may still be writing the same block.
        partial = self._version_folder() / uuid.uuid4().hex
        partial.write_bytes(block.data)
        with storage_errors("write", file):
            partial.path.replace(file.path)

    def successor(self) -> Self:
        return replace(self, version=self.version + 1)

    def retire(self) -> None:
        self._version_folder().remove()

    def _version_folder(self) -> Location:
        return self.folder / f"tall-{self.version}"
