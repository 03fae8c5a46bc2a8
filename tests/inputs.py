"""Small inputs written on one line, with " / " for a line end."""

from pathlib import Path

import numpy as np

import oocimpute as oi

T = np.array([[5, 3, np.nan], [4, np.nan, 1], [np.nan, 2, 1], [1, 1, 5]])


def put(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes((text.replace(" / ", "\n") + "\n").encode())
    return name


def facts(source, **keywords):
    """The rows, the columns and the sum of the entries."""
    store = oi.ingest(source, **keywords)
    return (*store.shape, round(float(store.to_scipy().sum()), 3))


def entries(store):
    cells = store.to_scipy().tocoo()
    pairs = zip(store.row_ids[cells.row].tolist(), store.col_ids[cells.col].tolist(), strict=True)
    return dict(zip(pairs, cells.data.tolist(), strict=True))
