"""The public `ingest`: check the call, guard the path, and say what happened."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any

from oocimpute._base.budget import parse_memory
from oocimpute._base.errors import SettingError, warn
from oocimpute._base.progress import say, showing
from oocimpute._disk import Location, commit, reserve, temporary_location
from oocimpute._engine.schedulers import open_scheduler
from oocimpute._ingest.block import POLICIES
from oocimpute._ingest.build import Repeats, build
from oocimpute._ingest.cluster import build_on_cluster
from oocimpute._ingest.plan import Budget
from oocimpute._ingest.space import warn_if_short_of_space
from oocimpute._read import Source, meaning_of_name, open_source, options_for
from oocimpute._store import Axes, Store, open_store

_KEPT = {"last": "the last value", "first": "the first value", "mean": "the mean"}
_HIGHEST_RATING = 10


def ingest(
    source: Any,
    path: "str | os.PathLike[str] | Location | None" = None,
    *,
    row: str | int | None = None,
    col: str | int | None = None,
    value: str | int | None = None,
    weight: Any = None,
    time: str | int | None = None,
    events: Mapping[Any, float] | str | None = None,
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
    scheduler: Any = None,
    overwrite: bool | None = None,
    progress: bool | None = None,
) -> Store:
    """Sort the observed entries of a matrix into a store, in bounded memory.

    Parameters
    ----------
    source : path, Store, DataFrame, sparse matrix, array or iterable
        Files or URLs, a frame of triples, a SciPy sparse matrix, an array with NaN for the holes,
        or an iterable of ``(rows, cols, values)`` batches of arrays. A list that has a path or a
        store in it is several sources, of which the later ones win. Entries with no field for a
        value are bare pairs, whose value is their number of lines.
    path : str or path-like, optional
        A folder or fsspec URL for the store. Without it, the store is temporary and lasts as
        long as the returned object.
    row, col, value : str or int, optional
        The columns that hold the triples, by name or by position from 0.
    weight : str, int or array, optional
        The column of the entries' weights; for a matrix, an array of its shape, or the path of
        one. A weight of 0 is a hole.
    time : str or int, optional
        The column of the entries' times: ISO 8601 text, dates, timestamps, or numbers in any unit.
    events : dict, optional
        What each word in the value's column is worth, as in ``{"view": 1, "buy": 5}``. They are
        summed for each pair, and any other word is a bad line.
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
    duplicates : {"last", "first", "mean", "sum", "error"}, optional
        What to do when a (row, column) pair is repeated. By default the last is kept, but bare
        pairs, events and additions to a store of sums are summed. The latest time is always kept.
    on_bad : {"error", "skip"}, default "error"
        What to do with a malformed line.
    compress : bool, default False
        Make the store smaller, at the cost of decompressing it in every pass.
    dtype : {"float32", "float64"}, optional
        By default float32, unless the source holds float64 in memory.
    memory : str or int, optional
        A bound on the process's resident memory, such as ``"500MB"``.
    scheduler : str or distributed.Client, optional
        A Dask cluster, whose workers then read, sort and write. They must reach the source and
        the store as this process does.
    overwrite : bool, default False
        Replace a store at `path`. It stays whole until the new one is complete.
    progress : bool, optional
        Report on standard error. By default only a terminal gets reports.

    Returns
    -------
    Store
    """
    return store_of(**locals(), may_count=True)


def store_of(
    source: Any,
    path: "str | os.PathLike[str] | Location | None" = None,
    *,
    like: Axes | None = None,
    bare_pairs: bool = False,
    may_count: bool = False,
    ignores_values: bool = False,
    duplicates: str | None = None,
    compress: bool | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    overwrite: bool | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> Store:
    """`ingest`, with `like` as in `open_source`, and the next three as in `Source`."""
    if duplicates is not None and duplicates not in POLICIES:
        raise SettingError(f"duplicates must be one of {', '.join(POLICIES)}, not {duplicates!r}")
    options = options_for(reading, bare_pairs)
    budget = Budget(parse_memory(memory))
    location = temporary_location() if path is None else Location.of(path)
    is_temporary = location.keepalive is not None
    # The system's temporary folder may be small or in memory; the store's disk has to be large.
    scratch = location if location.is_local else Location.of(tempfile.gettempdir())

    with showing(progress), open_scheduler(scheduler, 1) as workers:
        cluster = None if workers.is_local else workers
        opened = open_source(source, options, like=like, bare_pairs=bare_pairs, may_count=may_count)
        opened.ignores_values |= ignores_values
        with reserve(location, "store", bool(overwrite)) as held:
            warn_if_short_of_space(source, opened.stored_entries, scratch)
            with commit(held, "store", durable=not is_temporary) as draft:
                settings = budget, duplicates, bool(compress)
                repeats = build_on_cluster(cluster, opened, draft, *settings) if cluster else ""
                if isinstance(repeats, str):
                    if cluster:
                        say(f"The source is read by this process, not by the workers: {repeats}")
                    repeats = build(opened, draft, scratch, *settings)
            store = open_store(location)
        _tell(opened, store, repeats, duplicates is not None)
    return store


def _tell(source: Source, store: Store, repeats: Repeats, is_told: bool) -> None:
    say(source.report.describe())
    rows, cols = store.shape
    say(f"Stored {rows:,} rows x {cols:,} columns, {store.nnz:,} entries")
    entries = "entry" if repeats.entries == 1 else "entries"
    if repeats.entries and source.stores and repeats.policy == "last":
        replaced = f"{repeats.entries:,} earlier {entries} replaced, such as {repeats.example}"
        if is_told or not _may_be_counts(source, store):  # That is what adding ratings means.
            say(replaced)
        else:
            warn(
                replaced, "if the values are counts, add them up with $duplicates", duplicates="sum"
            )
    elif repeats.entries and source.stores and repeats.policy == "mean":
        if store.__wrapped__.blocks.has_weights:  # They say how many values each mean stands for.
            return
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
            "choose another rule, such as $duplicates",
            duplicates="sum" if _may_be_counts(source, store) else "mean",
        )


def _may_be_counts(source: Source, store: Store) -> bool:
    name, stats = source.reading.names.get("value", ""), store.__wrapped__.stats
    meaning = source.reading.values or meaning_of_name(name)
    are_large = stats.max > _HIGHEST_RATING and stats.min >= 0 and stats.max % 1 == 0
    return meaning == "counts" if meaning else are_large or source.bare_pairs
