"""The weights of a matrix's cells: an array of its shape, which is read a piece at a time."""

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._base.missing import with_nan
from oocimpute._read.batches import limits
from oocimpute._read.batches.fields import weighed
from oocimpute._read.batches.options import Cells
from oocimpute._read.batches.sieve import Sieve, select
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.memory.pieces import chunk_edges, loaded, release_pages

_AN_ARRAY = "give $weight an array of the matrix's shape, or a .npy or .zarr file of one"


class CellWeights:
    def __init__(self, source: Source, where: str) -> None:
        given = source.options.weight
        if not isinstance(given, Cells):
            raise DataError(f"{where} is a matrix, and has no field {given!r}", _AN_ARRAY)
        array = given.array
        if hasattr(type(array), "tocsr"):
            array = array.tocsr()
        elif hasattr(array, "iloc") or not hasattr(array, "dtype") or array.dtype == object:
            try:
                array = with_nan(array, ())
            except (TypeError, ValueError) as error:
                raise DataError(f"the weights are not numbers: {error}", _AN_ARRAY) from None
        if np.dtype(array.dtype).kind not in "biuf" or len(array.shape) != 2:
            raise DataError(f"the weights are {array.dtype} of shape {array.shape}", _AN_ARRAY)
        self._array, self._source, self._where = array, source, where
        self._corner, self._window = (-1, -1), np.empty((0, 0))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if (own := tuple(self._array.shape)) != tuple(shape):
            raise DataError(f"{self._where} has shape {shape}, but its weights {own}", _AN_ARRAY)

    def weigh(self, part: Part, rows: np.ndarray, cols: np.ndarray) -> Part:
        """The part with its weights, given the positions of its entries from 0."""
        batch, (height, width) = part.batch, self._array.shape
        if batch.values is None or not len(rows):
            return part
        if rows.max() >= height or cols.max() >= width:
            problem = f"{self._where} is larger than its weights, of shape {(height, width)}"
            raise DataError(problem, _AN_ARRAY)

        def place(at: int) -> str:
            ids = (select(side, np.array([at])).tolist()[0] for side in batch[:2])
            return f"{self._where}, {self._source.name_cell(*ids)}"

        sieve = Sieve(self._source, len(rows), place)
        values, weights = weighed(batch.values, self._at(rows, cols), sieve)
        kept = sieve.part(batch.rows, batch.cols, values, weights)
        return kept._replace(
            missing=part.missing + kept.missing,
            ignored=part.ignored,
            skipped=part.skipped + kept.skipped,
            bad_lines=part.bad_lines + kept.bad_lines,
        )

    def _at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        array = self._array
        if isinstance(array, np.ndarray) or hasattr(type(array), "tocsr"):
            found = array[rows, cols]
            release_pages(array)
        else:
            found = self._from_chunks(np.array([rows, cols]))
        return np.asarray(np.ma.filled(found.astype(np.float64), np.nan)).ravel()

    def _from_chunks(self, places: np.ndarray) -> np.ndarray:
        """Loads one piece at a time, and keeps the last, in which the next entries often lie."""
        edges = [np.array(side) for side in chunk_edges(self._array)]
        down, across = (edges[side].searchsorted(places[side], "right") - 1 for side in (0, 1))
        pieces, found = down * len(edges[1]) + across, np.empty(places.shape[1])
        order = np.argsort(pieces, kind="stable")
        for here in np.split(order, np.flatnonzero(np.diff(pieces[order])) + 1):
            top, bottom = edges[0][down[here[0]] :][:2].tolist()
            left, right = edges[1][across[here[0]] :][:2].tolist()
            if (top, left) != self._corner:
                cells = max((bottom - top) * (right - left) - limits.BATCH_ENTRIES, 0)
                size = 2 * cells * self._array.dtype.itemsize
                self._source.require(size, "one chunk of the weights", "give them smaller chunks")
                self._corner = top, left
                self._window = loaded(self._array[top:bottom, left:right])
            cells = self._window[places[0, here] - top, places[1, here] - left]
            found[here] = np.ma.filled(cells.astype(np.float64), np.nan)
        return found


def weights_for(source: Source, where: str) -> CellWeights | None:
    """For a matrix or a wide table, which has no fields for the other keywords to name."""
    options = source.options
    for keyword in ("time", "events"):
        if getattr(options, keyword) is not None:
            problem = f"{where} is a matrix, and has no field of {keyword.removesuffix('s')}s"
            raise DataError(problem, f"leave out ${keyword}, or give one entry on each line")
    return None if options.weight is None or source.pairs else CellWeights(source, where)
