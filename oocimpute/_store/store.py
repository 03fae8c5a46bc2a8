"""A store as its user sees it: in their own orientation, under their own ids."""

import html
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from oocimpute._disk import Group, Location, open_group, portable
from oocimpute._store.matrix import StoredMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def open_store(path: "str | os.PathLike[str] | Location") -> "Store":
    """Open a store that `ingest` wrote.

    Parameters
    ----------
    path : str or path-like
        A folder, or an fsspec URL such as ``s3://bucket/ratings.zarr``.

    Returns
    -------
    Store
        Its entries stay on disk, and are checked as they are used.
    """
    return Store(open_group(Location.of(path), "store"))


class Store:
    """The observed entries of a matrix, on disk. Made by `ingest` and `open_store`."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self.__wrapped__ = StoredMatrix(group)

    if not TYPE_CHECKING:  # A type checker would take it that a store has every attribute.

        def __getattr__(self, name: str) -> Any:
            """A store that came out of a pickle is opened at its first use."""
            if name != "__wrapped__":
                raise AttributeError(f"'Store' object has no attribute {name!r}")
            return vars(self).setdefault(name, StoredMatrix(self._group))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (portable(self._group.location), self._group.generation)

    def __copy__(self) -> "Store":
        return Store(self.__wrapped__.group)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Store":
        return self.__copy__()  # The files never change, so copies share them.

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of row ids and of column ids."""
        return self.__wrapped__.axes.shape

    @property
    def nnz(self) -> int:
        """The number of observed entries, zeros included."""
        return self.__wrapped__.blocks.nnz

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64."""
        return self.__wrapped__.blocks.dtype

    @property
    def path(self) -> Path | str:
        """The store's folder, or its URL as a string."""
        location = self.__wrapped__.location
        return location.path if location.is_local else location.url

    @property
    def row_ids(self) -> np.ndarray:
        """The row ids in ascending order: int64 if all are integers, else str objects."""
        return self.__wrapped__.axes.rows.values

    @property
    def col_ids(self) -> np.ndarray:
        """The column ids, like `row_ids`."""
        return self.__wrapped__.axes.cols.values

    def to_scipy(self) -> "csr_array":
        """Load every entry into memory.

        Returns
        -------
        scipy.sparse.csr_array
            Rows and columns follow `row_ids` and `col_ids`. Observed zeros stay explicit.
        """
        return self.__wrapped__.to_scipy()

    def __repr__(self) -> str:
        rows, cols = self.shape
        return f"<Store {rows:,} x {cols:,}, {self.nnz:,} entries, {self.dtype}, at {self.path}>"

    def _repr_html_(self) -> str:
        rows, cols = self.shape
        mean, low, high = self.__wrapped__.stats[:3]
        facts = {
            "shape": f"{rows:,} x {cols:,}",
            "entries": f"{self.nnz:,} ({100 * self.nnz / (rows * cols):.3g}% of the cells)",
            "values": f"{self.dtype}, from {low:g} to {high:g}, mean {mean:g}",
            "path": html.escape(str(self.path)),
        }
        lines = "".join(f"<tr><th>{name}</th><td>{text}</td></tr>" for name, text in facts.items())
        return f"<table><caption>oocimpute store</caption>{lines}</table>"


def _unpickled(location: Location, generation: str) -> Store:
    store = Store.__new__(Store)
    vars(store)["_group"] = Group(location, "store", generation)
    return store
