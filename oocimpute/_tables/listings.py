"""The lists that go with a filled table: an interval for each number, and chances for the rest."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import text_array, to_arrow
from oocimpute._read.batches.cells import ids_as_text
from oocimpute._read.batches.sieve import select
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms import Form, Piece

Listing = Callable[[Piece, Form, Filler], tuple[Sequence[str], list[pa.Array]]]

_LEVEL = 0.9
_DECIMALS = 6  # of a probability


def intervals(piece: Piece, form: Form, filler: Filler) -> tuple[Sequence[str], list[pa.Array]]:
    assert piece.fills is not None and piece.written is not None
    is_number = ~np.isin(piece.fills.cols, list(filler.categories))
    fills, values = piece.fills.only(is_number), piece.written[is_number]
    bounds = filler.interval(fills, _LEVEL)
    if filler.keeps_range:
        bounds = filler.columns.narrowed(*bounds, fills.cols)
    lows, highs = (bound.astype(values.dtype) + 0.0 for bound in bounds)
    numbers = map(to_arrow, (values, np.minimum(lows, values), np.maximum(highs, values)))
    return ("row", "col", "fill", "low", "high"), [*_ids(piece, form, *fills[:2]), *numbers]


def probabilities(piece: Piece, form: Form, filler: Filler) -> tuple[Sequence[str], list[pa.Array]]:
    fills = piece.fills
    assert fills is not None
    holes, values, chances = [np.empty(0, int)], [text_array([])], [np.empty(0)]
    for col, (own, found) in filler.chances(fills).items():
        holes.append(np.flatnonzero(fills.cols == col).repeat(len(own)))
        values.append(select(own.cast(pa.string()), np.tile(np.arange(len(own)), len(found))))
        chances.append(found.ravel().round(_DECIMALS))
    order = np.argsort(at := np.concatenate(holes), kind="stable")
    ids = _ids(piece, form, fills.rows[at[order]], fills.cols[at[order]])
    rest = select(pa.concat_arrays(values), order), to_arrow(np.concatenate(chances)[order])
    return ("row", "col", "value", "probability"), [*ids, *rest]


LISTINGS: dict[str, Listing] = {"intervals": intervals, "probabilities": probabilities}


def _ids(piece: Piece, form: Form, rows: np.ndarray, cols: np.ndarray) -> list[pa.Array]:
    labels = piece.numbers if piece.labels is None else piece.labels
    names = select(text_array(form.names), cols) if form.names else cols
    return [ids_as_text(select(labels, rows)), ids_as_text(names)]
