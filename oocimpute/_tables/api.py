"""`complete`, and the same for the `impute` command."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from oocimpute._base.budget import limited_to
from oocimpute._base.errors import SettingError
from oocimpute._base.progress import showing
from oocimpute._disk import Location
from oocimpute._job.options import whole
from oocimpute._read import ReadOptions
from oocimpute._run import Run
from oocimpute._tables import memory as budget
from oocimpute._tables.contents import Contents
from oocimpute._tables.draws import Drawer
from oocimpute._tables.filler import Filler
from oocimpute._tables.fitting import fit_table
from oocimpute._tables.forms import Form, open_form
from oocimpute._tables.impute import (
    Lists,
    check_lists,
    completed_in_memory,
    write_completed,
    write_draws,
)
from oocimpute._tables.listings import LISTINGS
from oocimpute._tables.report import report
from oocimpute._tables.series.labels import as_table, check_time_axis
from oocimpute._tables.settings import Settings
from oocimpute._write.arrays import already_exists, check_array_path, is_array, open_array
from oocimpute._write.guard import is_stream
from oocimpute._write.sheets import is_parquet, is_typed
from oocimpute._write.workspace import Workspace, open_workspace

Path = str | os.PathLike[str]


def complete(
    data: Any,
    path: Path | None = None,
    *,
    fill_cols: Any = None,
    below: Mapping[Any, float] | None = None,
    above: Mapping[Any, float] | None = None,
    draws: int | None = None,
    probabilities: Path | None = None,
    ordered: bool = False,
    period: int | None = None,
    scale: bool | None = None,
    max_rank: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Any:
    """Fill the holes of a matrix or a table, and give it back as it came.

    Validation chooses the model. The order, labels, coordinates, dtype and attributes are kept,
    and the observed cells bit for bit. A column of text with few values, of booleans or of a
    Categorical is filled with one of its values. Free text and dates are left as they are.

    Parameters
    ----------
    data : array, data frame or path
        A NumPy, masked, mapped, Zarr, Dask or xarray array of two dimensions; a pandas, Polars or
        Arrow table; or a file that the `impute` command reads. It is never changed.
    path : str or path-like, optional
        Write the result here, in pieces: a name that ends in .zarr, .npy, .parquet, .xlsx or .csv.
        It appears only when it is whole, and after an interruption the same call resumes.
    fill_cols : str or sequence, optional
        Fill only these columns of a table, from all of them: names, patterns or positions.
    below, above : dict, optional
        For columns whose holes lie beyond a limit: that limit, as in ``below={"lead": 0.5}``.
    draws : int, optional
        For multiple imputation, give so many tables, with the holes drawn at random: as a list, or
        at `path` in the long form of R's mice.
    probabilities : str or path-like, optional
        Also list here how likely each value is, for holes in categories and columns of 0 and 1.
    ordered : bool, default False
        The rows are equal steps in time, so a hole is also filled from the rows around it. `data`
        may then be a single series of one dimension, which a `path` gets as one column.
    period : int, optional
        The number of rows in a cycle, such as a day. It implies `ordered`, and by default is found.
    scale : bool, optional
        Ask for the low-rank model, with standardised columns or without.
    max_rank : int, optional
        Ask for the low-rank model, with at most this rank.
    threads, memory, scheduler, seed, progress
        As in `fit`. Without a `path`, the result itself comes on top of `memory`.
    overwrite : bool, default False
        Replace what is at `path`.
    **settings
        Other keywords of `fit`, and those of `ingest`, such as `missing`.

    Returns
    -------
    array or data frame
        Without a `path`, the same kind of object in memory; a NumPy array for one that was on disk
        or lazy, and an Arrow table for a table's file. With one, the output opened for reading.
    """
    given = {name: value for name, value in locals().items() if name not in ("data", "path")}
    keywords = {name: one for name, one in (given | settings).items() if one is not None}
    del keywords["settings"], keywords["overwrite"]
    table, as_given = as_table(data) if ordered or period else (data, lambda filled: filled)
    with showing(keywords.pop("progress", None)), _opened(table, path, None, keywords) as call:
        if path is None:
            return as_given(call.in_memory())
        call.write(path, overwrite, replaces_tables=False)
    if is_array(path):
        return call.form.opened(open_array(path))
    if is_parquet(path) and Location.of(path).is_local:
        from pyarrow import parquet

        return parquet.ParquetFile(Location.of(path).path)
    return path


def impute_to(
    data: Path,
    out: Path,
    solve: Callable[..., Run] | None = None,
    overwrite: bool = False,
    **keywords: Any,
) -> int:
    """Return the number of holes. `solve` is a fit to use in place of our own choice."""
    with _opened(data, out, solve, keywords) as call:
        return call.write(out, overwrite, replaces_tables=True)


@dataclass(frozen=True)
class _Call:
    form: Form
    settings: Settings
    work: Workspace
    lists: Lists
    draws: int | None

    def fit(self, form: Form) -> Filler:
        """A budget too small for the second reading is refused before the first."""
        held, each = form.needs() if self.settings.memory else (0, 0)
        needed = budget.AFTER_A_FIT + held + each
        budget.require(self.settings.memory, needed, f"completing {form.title}")
        settings = replace(self.settings, held_bytes=held)
        return fit_table(form.source, settings, self.work, form.rounds_fills, form.contents)

    def threads(self) -> int | None:
        """For the second reading, once the fit is over."""
        return self.settings.memory and budget.threads_within(
            self.settings.memory, self.form.needs()[1]
        )

    def in_memory(self) -> Any:
        form, lists = self.form, self.lists
        check_lists(lists, None, form)
        form.lists_fills = bool(lists)
        filler = self.fit(form)
        if self.draws:
            fillers = map(Drawer(filler, self.settings.seed).filler, range(1, self.draws + 1))
            whole = [completed_in_memory(form, one, self.threads, lists) for one in fillers]
        else:
            whole = completed_in_memory(form, filler, self.threads, lists)
        report(form, filler, None, is_drawn=bool(self.draws))
        return whole

    def write(self, out: Path, overwrite: bool, replaces_tables: bool) -> int:
        form = self.form
        form.check_output(out)
        check_lists(self.lists, out, form)
        if self.draws:
            form.refuse_own_file(out)
        if is_array(out):
            check_array_path(out, overwrite)
        elif not (overwrite or replaces_tables or is_stream(out)) and Location.of(out).exists():
            raise already_exists(out)
        form.needs_rows, form.lists_fills = not is_array(out), bool(self.lists)
        if self.draws:
            filler = write_draws(form, self.fit, out, self.draws, self.settings.seed, self.threads)
        else:
            where = self.threads, self.settings.scheduler
            filler = write_completed(form, self.fit, out, self.work, self.lists, *where)
        return form.count_holes(filler)


@contextmanager
def _opened(
    data: Any, out: Path | None, solve: Callable[..., Run] | None, keywords: dict[str, Any]
) -> Iterator[_Call]:
    def taken(*names: str) -> dict[str, Any]:
        return {name: keywords.pop(name) for name in names if name in keywords}

    options = ReadOptions(**taken(*(option.name for option in fields(ReadOptions))))
    contents, lists = Contents(**taken("fill_cols", "below", "above")), taken(*LISTINGS)
    draws = whole("draws", keywords.pop("draws", None), least=1)
    settings = replace(Settings.of(solve, **keywords), may_draw=bool(draws), must_draw=bool(draws))
    contents.reads_categories = not is_array(out)
    contents.doubts_labels = not settings.asks_for_low_rank
    if draws and (lists or is_array(out) or settings.ordered or settings.asks_for_low_rank):
        raise SettingError(
            "draws come from a model of their own, which takes each row by itself, and go to one "
            "table of text, Parquet or Excel",
            "with $draws, leave out $ordered, $intervals, $probabilities and the low-rank settings",
        )
    if settings.ordered:
        check_time_axis(data)
    with limited_to(settings.threads), open_workspace(out) as work:
        # Text is parsed in full precision where its decimals count, or its numbers are written.
        is_exact = settings.keeps_range or out is None or is_typed(out) or is_array(out)
        with open_form(data, options, contents, work.fresh("scratch"), out is not None) as form:
            if is_exact and form.rounds_fills and (not options.dtype or is_typed(out)):
                form.source.dtype = np.dtype("float64")
            yield _Call(form, settings, work, lists, draws)
