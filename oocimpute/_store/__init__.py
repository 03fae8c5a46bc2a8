"""The block store: entries sorted both ways, and the ids that they stand under."""

from oocimpute._store.axes import Axes
from oocimpute._store.blocks import Blocks
from oocimpute._store.layout import Sparse
from oocimpute._store.matrix import StoredMatrix, open_matrix
from oocimpute._store.store import Store, open_store

__all__ = [
    "Axes",
    "Blocks",
    "Sparse",
    "Store",
    "StoredMatrix",
    "open_matrix",
    "open_store",
]
