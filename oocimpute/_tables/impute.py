"""The one loop that completes a table of any form: fit, read it again, fill and write."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import text_array, to_arrow
from oocimpute._base.blas import ONE_BLAS_THREAD
from oocimpute._base.budget import limited_to, release_freed_memory
from oocimpute._base.errors import SettingError
from oocimpute._base.progress import task
from oocimpute._base.threads import in_order
from oocimpute._disk import Location
from oocimpute._engine.cluster import open_cluster
from oocimpute._read.batches.cells import ids_as_text
from oocimpute._read.batches.sieve import select
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms import Form, Piece
from oocimpute._tables.report import report
from oocimpute._write.arrays import Draft, is_array, is_npy, open_draft
from oocimpute._write.guard import Destination, is_stream, refuse_own_source
from oocimpute._write.sheets import Write, open_sheet
from oocimpute._write.workspace import Workspace

Fit = Callable[[Form], Filler]
Threads = Callable[[], int | None]  # how many may fill, or None for all

_LEVEL = 0.9
_INTERVAL_NAMES = "row", "col", "fill", "low", "high"


def completed_in_memory(form: Form, fit: Fit, threads: Threads = lambda: None) -> Any:
    filler = fit(form)
    with _filling(form, filler, threads) as pieces:
        whole = form.gathered(filler, pieces)
    form.warn_of_losses(None)
    return whole


def write_completed(
    form: Form,
    fit: Fit,
    out: Destination,
    work: Workspace,
    intervals: str | os.PathLike[str] | None = None,
    threads: Threads = lambda: None,
    scheduler: Any = None,
) -> int:
    """Return the number of holes. `out` is replaced only when the table is complete."""
    with ExitStack() as stack:
        # The outputs are opened first, so that a bad path is known before the fit.
        write = None if is_array(out) else stack.enter_context(form.open_output(out))
        listing = None if intervals is None else stack.enter_context(open_sheet(intervals))
        filler = fit(form)
        if write:
            with _filling(form, filler, threads, listing) as pieces:
                for piece in pieces:
                    write(filler, piece)
        else:
            is_portable = work.lasts and not is_npy(out) and form.is_portable(filler)
            _write_array(form, filler, out, work, threads, listing, is_portable and scheduler)
        form.warn_of_losses(out)
    return form.count_holes(filler.columns)


def check_intervals(intervals: str | os.PathLike[str], out: Destination, form: Form) -> None:
    both_shown = intervals == "-" and out in (None, "-")
    if both_shown or not (is_stream(out) or Location.of(intervals) != Location.of(str(out))):
        raise SettingError(f"the table itself is in {intervals}", "give $intervals another name")
    refuse_own_source(intervals, [form.path] if form.path else [])


def _write_array(
    form: Form,
    filler: Filler,
    out: Destination,
    work: Workspace,
    threads: Threads,
    listing: Write | None,
    scheduler: Any,
) -> None:
    layout = form.array_layout(filler)
    # A list of the fills is written anew each time, and so then is the array.
    resumes = listing is None and form.has_fixed_parts
    identity = work.identity, vars(layout), filler.lam, filler.rank, filler.has_tiles
    draft = open_draft(out, work.kept("array", identity if resumes else os.urandom(8)), layout)
    with _filling(form, filler, threads, listing, draft, scheduler) as pieces:
        for _ in pieces:
            draft.count_region()
    draft.publish()


@contextmanager
def _filling(
    form: Form,
    filler: Filler,
    threads: Threads,
    listing: Write | None = None,
    draft: Draft | None = None,
    scheduler: Any = None,
) -> Iterator[Iterator[Piece]]:
    """The completed pieces that the draft lacks. The thread that fills one also writes it."""

    def told(pieces: Iterator[Piece]) -> Iterator[Piece]:
        width, last = len(filler.columns.counts), 0
        with task("Filling", filler.columns.height * width) as filling:
            for piece in pieces:
                if listing:
                    listing(_INTERVAL_NAMES, _intervals(piece, form, filler))
                if len(piece.numbers):
                    reached = int(piece.numbers[0]) * width + len(piece.numbers) * piece.cols.stop
                    filling.advance(reached - last)
                    last = reached
                yield piece

    release_freed_memory()
    job, parts = (
        (form, filler, draft),
        islice(form.parts(filler), draft.regions_done if draft else 0, None),
    )
    with ONE_BLAS_THREAD, limited_to(threads()), ExitStack() as stack:
        if scheduler and scheduler != "threads":
            filled = stack.enter_context(open_cluster(scheduler)).in_order(_fill, job, parts)
        else:
            filled = in_order(partial(_fill, job), parts)
        with closing(filled), closing(told(filled)) as pieces:  # type: ignore[type-var]
            yield pieces
    report(form, filler)


def _fill(job: tuple[Form, Filler, Draft | None], part: Any) -> Piece:
    form, filler, draft = job
    piece = form.filled(filler, part)
    if not draft:
        return piece
    # Zarr reads and writes on threads of its own, whose allocators each keep a freed chunk.
    release_freed_memory()
    if len(piece.numbers):
        draft.write(piece.region, piece.cells)
    piece = replace(piece, cells=piece.cells[:0].copy())  # It may wait for slower ones.
    release_freed_memory()
    return piece


def _intervals(piece: Piece, form: Form, filler: Filler) -> list[pa.Array]:
    fills, values = piece.fills, piece.written
    assert fills is not None and values is not None
    bounds = filler.interval(fills, _LEVEL)
    if filler.keeps_range:
        bounds = filler.columns.narrowed(*bounds, fills.cols)
    lows, highs = (bound.astype(values.dtype) + 0.0 for bound in bounds)
    labels = piece.numbers if piece.labels is None else piece.labels
    names = text_array(form.names) if form.names else np.arange(len(filler.columns.counts))
    ids = ids_as_text(select(labels, fills.rows)), ids_as_text(select(names, fills.cols))
    return [*ids, *map(to_arrow, (values, np.minimum(lows, values), np.maximum(highs, values)))]
