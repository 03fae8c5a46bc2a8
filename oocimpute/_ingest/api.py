"""The public `ingest`: check the call, guard the path, and say what happened."""

import os
import tempfile
from collections.abc import Sequence
from typing import Any

from oocimpute._base.budget import parse_memory
from oocimpute._base.errors import SettingError, warn
from oocimpute._base.progress import say, showing
from oocimpute._disk import Location, commit, reserve, temporary_location
from oocimpute._ingest.block import POLICIES
from oocimpute._ingest.build import Repeats, build
from oocimpute._ingest.plan import Budget
from oocimpute._ingest.space import warn_if_short_of_space
from oocimpute._read import ReadOptions, Source, open_source
from oocimpute._store import Axes, Store, open_store

_KEPT = {"last": "the last value", "first": "the first value", "mean": "the mean"}


def ingest(
    source: Any,
    path: "str | os.PathLike[str] | Location | None" = None,
    *,
    row: str | int | None = None,
    col: str | int | None = None,
    value: str | int | None = None,
    format: str | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    skip_cols: str | int | Sequence[str | int] | None = None,
    keep_cols: str | int | Sequence[str | int] | None = None,
    header: bool | None = None,
    duplicates: str | None = None,
    on_bad: str | None = None,
    compress: bool | None = None,
    dtype: Any = None,
    memory: str | int | None = None,
    overwrite: bool | None = None,
    progress: bool | None = None,
) -> Store:
    """Sort the observed entries of a matrix into a store, in bounded memory.

    Parameters
    ----------
    source : path, Store, DataFrame, sparse matrix, array or iterable
        Files or URLs, a frame of triples, a SciPy sparse matrix, an array with NaN for the holes,
        or an iterable of ``(rows, cols, values)`` batches of arrays. A list that has a path or a
        store in it is several sources, of which the later ones win.
    path : str or path-like, optional
        A folder or fsspec URL for the store. Without it, the store is temporary and lasts as
        long as the returned object.
    row, col, value : str or int, optional
        The columns that hold the triples, by name or by position from 0.
    format : str, optional
        The layout of the source, where it is not to be detected.
    sheet : str or int, optional
        That of an Excel workbook, by name or by position from 0. By default, the one with the
        most numbers.
    delimiter, encoding : str, optional
        Those of a text file, where they are not to be detected.
    missing : str, float or a list of them, optional
        Values that stand for a hole, besides NaN. ``"depth=-1"`` is one for that column alone.
    skip_cols, keep_cols : str, int or a list of them, optional
        The columns of a wide table to leave out, or the only ones that hold values: names,
        positions, or patterns such as ``"TPM_*"``.
    header : bool, optional
        Whether text begins with the names of its columns, where that is not to be detected.
    duplicates : {"last", "first", "mean", "error"}, default "last"
        What to do when a (row, column) pair is repeated. Values are never summed.
    on_bad : {"error", "skip"}, default "error"
        What to do with a malformed line.
    compress : bool, default False
        Make the store smaller, at the cost of decompressing it in every pass.
    dtype : {"float32", "float64"}, optional
        By default float32, unless the source holds float64 in memory.
    memory : str or int, optional
        A bound on the process's resident memory, such as ``"500MB"``.
    overwrite : bool, default False
        Replace a store at `path`. It stays whole until the new one is complete.
    progress : bool, optional
        Report on standard error. By default only a terminal gets reports.

    Returns
    -------
    Store
    """
    return store_of(**locals())


def store_of(
    source: Any,
    path: "str | os.PathLike[str] | Location | None" = None,
    *,
    like: Axes | None = None,
    bare_pairs: bool = False,
    duplicates: str | None = None,
    compress: bool | None = None,
    memory: str | int | None = None,
    overwrite: bool | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> Store:
    """`ingest`, with `like` and `bare_pairs` as in `open_source`. Repeats of bare pairs add up."""
    if duplicates is not None and duplicates not in POLICIES:
        raise SettingError(f"duplicates must be one of {', '.join(POLICIES)}, not {duplicates!r}")
    options = ReadOptions(**reading)
    budget = Budget(parse_memory(memory))
    location = temporary_location() if path is None else Location.of(path)
    is_temporary = location.keepalive is not None
    # The system's temporary folder may be small or in memory; the store's disk has to be large.
    scratch = location if location.is_local else Location.of(tempfile.gettempdir())

    with showing(progress):
        opened = open_source(source, options, like=like, bare_pairs=bare_pairs)
        with reserve(location, "store", bool(overwrite)) as held:
            warn_if_short_of_space(source, opened.stored_entries, scratch)
            with commit(held, "store", durable=not is_temporary) as draft:
                repeats = build(opened, draft, scratch, budget, duplicates, bool(compress))
            store = open_store(location)
        _tell(opened, store, repeats)
    return store


def _tell(source: Source, store: Store, repeats: Repeats) -> None:
    say(source.report.describe())
    rows, cols = store.shape
    say(f"Stored {rows:,} rows x {cols:,} columns, {store.nnz:,} entries")
    entries = "entry" if repeats.entries == 1 else "entries"
    if repeats.entries and source.stores and repeats.policy == "last":  # That is what adding means.
        say(f"{repeats.entries:,} earlier {entries} replaced, such as {repeats.example}")
    elif repeats.entries and source.stores and repeats.policy == "mean":
        warn(
            f"{source.name} has {repeats.entries:,} duplicate {entries}, such as "
            f"{repeats.example}; in their mean a store's value counts once, even if it was "
            "itself the mean of several",
            "for the mean of all the values, ingest the original files together",
        )
    elif repeats.entries and repeats.policy in _KEPT:
        warn(
            f"{source.name} has {repeats.entries:,} duplicate {entries}, such as "
            f"{repeats.example}; for a repeated pair {_KEPT[repeats.policy]} is kept",
            "choose another rule with $duplicates",
        )
