"""The one loop that completes a table of any form: fit, read it again, fill and write."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from oocimpute._base.arrow import to_arrow
from oocimpute._base.budget import limited_to, release_freed_memory, usable_cores
from oocimpute._base.errors import SettingError
from oocimpute._base.progress import task
from oocimpute._disk import Location
from oocimpute._engine.schedulers import open_scheduler
from oocimpute._tables.draws import Drawer
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms import Form, Piece
from oocimpute._tables.listings import LISTINGS, Listing
from oocimpute._tables.report import report
from oocimpute._write.arrays import ArrayDraft, is_array, is_npy, open_draft
from oocimpute._write.guard import Destination, is_stream
from oocimpute._write.sheets import Write, open_sheet
from oocimpute._write.workspace import Workspace

Fit = Callable[[Form], Filler]
ThreadLimit = Callable[[], int | None]  # asked once the fit is over; None allows all

Lists = dict[str, str | os.PathLike[str]]  # the paths of listings, by their keywords
Listings = Sequence[tuple[Listing, Write]]


def completed_in_memory(form: Form, filler: Filler, threads: ThreadLimit, lists: Lists) -> Any:
    with ExitStack() as stack:
        listings = _opened(lists, stack)
        with _filling(form, filler, threads, listings) as pieces:
            return form.gathered(filler, pieces)


def write_completed(
    form: Form,
    fit: Fit,
    out: Destination,
    work: Workspace,
    lists: Lists,
    threads: ThreadLimit,
    scheduler: Any = None,
) -> Filler:
    """`out` is replaced only when the table is complete."""
    with ExitStack() as stack:
        # The outputs are opened first, so that a bad path is known before the fit.
        write = None if is_array(out) else stack.enter_context(form.open_output(out))
        listings = _opened(lists, stack)
        filler = fit(form)
        if write:
            with _filling(form, filler, threads, listings) as pieces:
                for piece in pieces:
                    write(filler, piece)
        else:
            is_portable = work.lasts and not is_npy(out) and form.is_portable(filler)
            scheduler = scheduler if is_portable else None
            _write_array(form, filler, out, work, threads, listings, scheduler)
        report(form, filler, out)
    return filler


def write_draws(
    form: Form, fit: Fit, out: Destination, draws: int, seed: int, threads: ThreadLimit
) -> Filler:
    """In the long form of R's mice: the table with its holes, as draw 0, and then each draw."""
    with open_sheet(out) as write:
        drawer = Drawer(filler := fit(form), seed)
        for number in range(draws + 1):
            own = (
                drawer.filler(number) if number else filler.changed(partial(replace, is_idle=True))
            )
            with _filling(form, own, threads) as pieces:
                for piece in pieces:
                    names, columns = form.columns_for(out, own, piece)
                    names = names or [str(at) for at in range(len(columns))]
                    ids = np.full(len(piece.numbers), number), piece.numbers + 1
                    write([".imp", ".id", *names], [*map(to_arrow, ids), *columns])
        report(form, filler, out, is_drawn=True)
    return filler


def check_lists(lists: Lists, out: Destination, form: Form) -> None:
    taken = {"the table itself": out} if out else {}
    for keyword, path in lists.items():
        for what, other in taken.items():
            is_same = not is_stream(other) and Location.of(path) == Location.of(str(other))
            if is_same or path == other == "-":
                raise SettingError(f"{what} is in {path}", f"give ${keyword} another name")
        form.refuse_own_file(path)
        taken[f"the list of {keyword}"] = path


def _opened(lists: Lists, stack: ExitStack) -> Listings:
    return [(LISTINGS[name], stack.enter_context(open_sheet(path))) for name, path in lists.items()]


def _write_array(
    form: Form,
    filler: Filler,
    out: Destination,
    work: Workspace,
    threads: ThreadLimit,
    listings: Listings,
    scheduler: Any,
) -> None:
    layout = form.array_layout(filler)
    # A list of the fills is written anew each time, and so then is the array.
    resumes = not listings and form.has_fixed_parts
    identity = work.identity, vars(layout), filler.lam, filler.rank, filler.has_tiles
    draft = open_draft(out, work.kept("array", identity if resumes else os.urandom(8)), layout)
    with _filling(form, filler, threads, listings, draft, scheduler) as pieces:
        for _ in pieces:
            draft.count_region()
    draft.publish()


@contextmanager
def _filling(
    form: Form,
    filler: Filler,
    threads: ThreadLimit,
    listings: Listings = (),
    draft: ArrayDraft | None = None,
    scheduler: Any = None,
) -> Iterator[Iterator[Piece]]:
    """The completed pieces that the draft lacks. The thread that fills one also writes it."""

    def told(pieces: Iterator[Piece]) -> Generator[Piece, None, None]:
        width, last = len(filler.columns.counts), 0
        with task("Filling", filler.columns.height * width) as filling:
            for piece in pieces:
                for listing, add in listings:
                    add(*listing(piece, form, filler))
                if len(piece.numbers):
                    reached = int(piece.numbers[0]) * width + len(piece.numbers) * piece.cols.stop
                    filling.advance(reached - last)
                    last = reached
                yield piece

    release_freed_memory()
    parts = islice(form.parts(filler), draft.regions_done if draft else 0, None)
    with (
        limited_to(threads()),
        open_scheduler(scheduler, usable_cores()) as workers,
        closing(workers.in_order(_fill, (form, filler, draft), parts)) as filled,
        closing(told(filled)) as pieces,
    ):
        yield pieces


def _fill(job: tuple[Form, Filler, ArrayDraft | None], part: Any) -> Piece:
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
