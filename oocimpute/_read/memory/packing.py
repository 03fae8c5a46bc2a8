"""Arrays that mark their holes and scale their numbers in attributes, as NetCDF's and Zarr's do."""

import base64
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._read.batches.source import Source

_HOLES = ("_FillValue", "missing_value", "nodata", "_NoData")
_LEAST_SENTINEL = 99  # A Zarr fill_value from 0 up to this is a real value, not a hole.


class Packing(NamedTuple):
    """The defaults are those of an array that is not packed."""

    holes: Sequence[float] = ()
    low: float = -np.inf
    high: float = np.inf
    scale: float = 1
    offset: float = 0
    is_unsigned: bool = False

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def unpack(self, tile: np.ndarray) -> np.ndarray:
        """A masked array of what the numbers stand for."""
        raw = np.ma.getdata(tile)
        hidden = np.ma.getmaskarray(tile).copy()
        with np.errstate(over="ignore"):
            for hole in self.holes:
                hidden |= raw == hole
        if self.is_unsigned and raw.dtype.kind == "i":
            raw = raw.astype(f"u{raw.dtype.itemsize}")
        hidden |= (raw < self.low) | (raw > self.high)
        if self.is_scaled:
            raw = raw.astype(np.float64) * self.scale + self.offset
        return np.ma.array(raw, mask=hidden)


def find_packing(array: Any, source: Source, where: str) -> Packing | None:
    attrs = getattr(array, "attrs", None)
    if not isinstance(attrs, Mapping) or np.dtype(array.dtype).kind not in "iuf":
        return None

    def numbers(name: str, *default: float) -> list[float]:
        if attrs.get(name) is None:
            return [*default]
        try:
            return [_number(one) for one in np.ravel(attrs[name])]
        except (TypeError, ValueError, struct.error):
            problem = f"{where}: its attribute {name} is {attrs[name]!r:.60}, not a number"
            raise DataError(problem, "decode the array, and pass that") from None

    holes = [hole for name in _HOLES for hole in numbers(name)]
    # For Zarr's format 2, xarray moves _FillValue there.
    fill = float(getattr(array, "fill_value", None) or 0)
    if fill < 0 or fill >= _LEAST_SENTINEL or (fill > 0 and "_ARRAY_DIMENSIONS" in attrs):
        holes.append(fill)
    valid = numbers("valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf))
    scale, offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
    is_unsigned = str(attrs.get("_Unsigned")).lower() == "true"
    packing = Packing(holes, valid[0], valid[-1], scale, offset, is_unsigned)
    if packing == Packing([]):
        return None
    for hole in holes:
        source.report.note(f"its fill value {hole:g} is a hole")
    if packing.is_scaled:
        source.report.note(f"unpacked as {scale:g} x + {offset:g}")
    for marker in source.markers:  # The user may have named the raw number.
        with suppress(ValueError):
            holes.append(float(marker))
    return packing


def _number(stored: Any) -> float:
    """xarray writes a float as the base64 of its eight bytes."""
    if isinstance(stored, str) and stored.endswith("="):
        return struct.unpack("<d", base64.b64decode(stored))[0]
    return float(stored)
