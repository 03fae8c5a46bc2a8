"""One array's Zarr metadata, and the encoding of its chunks."""

import math
import re
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from oocimpute._disk.root import to_json

CRC_BYTES = 4
NAME = re.compile(r"[\w-]+(/[\w-]+)*")  # No "..", so it stays in the group's folder.
DTYPES = {
    name: np.dtype(name).newbyteorder("<")
    for name in (
        *("bool", "float32", "float64"),
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    )
}
_BLOSC: dict[str, Any] = {"cname": "zstd", "clevel": 3, "blocksize": 0}


class ArrayRecord(NamedTuple):
    """An array's line in the manifest. Arrays are chunked along their first axis only."""

    dtype: str
    shape: list[int]
    chunk_rows: int
    compressed: bool
    checksums: list[int]

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return (self.chunk_rows, *self.shape[1:])

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape) * DTYPES[self.dtype].itemsize

    @property
    def n_chunks(self) -> int:
        return -(-self.shape[0] // self.chunk_rows) if math.prod(self.shape) else 0

    def chunk_key(self, index: int) -> str:
        return f"c/{index}" + "/0" * (len(self.shape) - 1)

    def is_sound(self) -> bool:
        return (
            self.dtype in DTYPES
            and all(isinstance(size, int) and size >= 0 for size in (*self.shape, self.chunk_rows))
            and min(len(self.shape), self.chunk_rows) > 0
            and len(self.checksums) == self.n_chunks
        )

    def document(self) -> bytes:
        """The array's `zarr.json`, which is there for other readers."""
        codecs: list[Any] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.compressed:
            settings = _BLOSC | {"shuffle": "shuffle", "typesize": DTYPES[self.dtype].itemsize}
            codecs.append({"name": "blosc", "configuration": settings})
        grid = {"chunk_shape": [max(size, 1) for size in self.chunk_shape]}
        return to_json(
            {
                "zarr_format": 3,
                "node_type": "array",
                "shape": self.shape,
                "data_type": self.dtype,
                "chunk_grid": {"name": "regular", "configuration": grid},
                "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
                "fill_value": False if self.dtype == "bool" else 0,
                "codecs": [*codecs, {"name": "crc32c"}],
            }
        )

    def encode(self, rows: np.ndarray) -> np.ndarray:
        """A chunk's bytes, without the checksum."""
        rows = np.ascontiguousarray(rows, DTYPES[self.dtype])
        if len(rows) < self.chunk_rows:
            padding = np.zeros((self.chunk_rows - len(rows), *rows.shape[1:]), rows.dtype)
            rows = np.concatenate([rows, padding])
        return np.frombuffer(_blosc().encode(rows) if self.compressed else rows, np.uint8)

    def decode(self, payload: np.ndarray) -> np.ndarray:
        """The read-only chunk in these bytes. Raises ValueError if they do not hold one."""
        if self.compressed:
            # Blosc does not check the sizes in its header, and wrong ones could crash it.
            _, plain, _, packed = payload[:16].view("<u4")
            if (plain, packed) != (self.chunk_bytes, len(payload)):
                raise ValueError("wrong size")
            try:
                payload = _blosc().decode(payload)
            except RuntimeError as error:
                raise ValueError(error) from error
        return np.frombuffer(payload, DTYPES[self.dtype]).reshape(self.chunk_shape)


def checksum(payload: np.ndarray | bytes) -> int:
    return google_crc32c.value(payload)


def _blosc() -> Any:
    from numcodecs import Blosc

    return Blosc(shuffle=Blosc.SHUFFLE, **_BLOSC)
