"""The completed matrix as a Dask array."""

import secrets
from typing import TYPE_CHECKING, Any

import numpy as np

from oocimpute._model.kind import Kind
from oocimpute._model.predictor import WORK_CELLS

if TYPE_CHECKING:
    import dask.array

_TILE_COLS = 1 << 11


class _Tiles:
    """What `dask.array.from_array` needs of an array: cells are computed when sliced."""

    ndim = 2

    def __init__(self, predictor: Kind[Any]) -> None:
        self._predictor = predictor
        self.shape, self.dtype = predictor.axes.shape, predictor.dtype

    def __getitem__(self, spans: tuple[slice, slice]) -> np.ndarray:
        rows, cols = (
            np.arange(*span.indices(size)) for size, span in zip(self.shape, spans, strict=True)
        )
        return self._predictor.tile(rows, cols).astype(self.dtype, copy=False)


def completed_matrix(predictor: Kind[Any]) -> "dask.array.Array":
    import dask.array

    tiles = _Tiles(predictor)
    height, width = tiles.shape
    # A tile and the factor rows behind it each stay within the bound, whatever the shape.
    most_lines = max(WORK_CELLS // max(len(predictor.solution.d), 1), 1)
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
