"""The completed matrix as a Dask array."""

import secrets
from typing import TYPE_CHECKING

import numpy as np

from oocimpute._model.surface import WORK_CELLS, Surface

if TYPE_CHECKING:
    import dask.array

_TILE_COLS = 1 << 11


class _Tiles:
    """What `dask.array.from_array` needs of an array: cells are computed when sliced."""

    ndim = 2

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        self.shape = (surface.rows.size, surface.cols.size)
        self.dtype = surface.rows.factor.dtype

    def __getitem__(self, spans: tuple[slice, slice]) -> np.ndarray:
        surface = self._surface
        rows, cols = (
            side.slots(np.arange(*span.indices(side.size)))
            for side, span in zip((surface.rows, surface.cols), spans, strict=True)
        )
        tile = surface.tile(surface.rows.factor_at(rows), surface.rows.offsets_at(rows), cols)
        return surface.clip(tile).astype(self.dtype, copy=False)


def completed_matrix(surface: Surface) -> "dask.array.Array":
    import dask.array

    tiles = _Tiles(surface)
    height, width = tiles.shape
    # A tile and the factor rows behind it each stay within the bound, whatever the shape.
    most_lines = max(WORK_CELLS // max(len(surface.d), 1), 1)
    tile_cols = min(width, max(_TILE_COLS, WORK_CELLS // height), most_lines)
    tile_rows = min(height, max(WORK_CELLS // tile_cols, 1), most_lines)
    return dask.array.from_array(
        tiles,
        chunks=(tile_rows, tile_cols),
        name=f"completed-{secrets.token_hex(16)}",  # Otherwise Dask would hash the factors.
        fancy=False,
        getitem=_tile,
        meta=np.empty((0, 0), tiles.dtype),
    )


def _tile(tiles: _Tiles, spans: tuple[slice, slice]) -> np.ndarray:
    """Dask fuses later indexing into its own getter, but not into this one."""
    return tiles[spans]
