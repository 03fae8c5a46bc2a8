"""`complete`, and the same for the `impute` command."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from oocimpute._base.budget import limited_to
from oocimpute._base.progress import showing
from oocimpute._disk import Location
from oocimpute._read import ReadOptions
from oocimpute._run import Run
from oocimpute._tables import memory as budget
from oocimpute._tables.filler import Filler
from oocimpute._tables.fitting import fit_table
from oocimpute._tables.forms import Form, open_form
from oocimpute._tables.impute import check_intervals, completed_in_memory, write_completed
from oocimpute._tables.settings import Settings
from oocimpute._write.arrays import already_exists, check_array_path, is_array, open_array
from oocimpute._write.guard import is_stream
from oocimpute._write.sheets import is_excel, is_typed
from oocimpute._write.workspace import Workspace, open_workspace

Path = str | os.PathLike[str]


def complete(
    data: Any,
    path: Path | None = None,
    *,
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
    and the observed cells bit for bit. A fill lies within its column's observed range.

    Parameters
    ----------
    data : array, data frame or path
        A NumPy, masked, mapped, Zarr, Dask or xarray array of two dimensions; a pandas, Polars or
        Arrow table; or a file that the `impute` command reads. It is never changed.
    path : str or path-like, optional
        Write the result here, in pieces: a name that ends in .zarr, .npy, .parquet, .xlsx or .csv.
        It appears only when it is whole, and after an interruption the same call resumes.
    ordered : bool, default False
        The rows are equal steps in time, so a hole is also filled from the rows around it.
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
    with showing(keywords.pop("progress", None)), _opened(data, path, None, keywords) as call:
        if path is None:
            return completed_in_memory(call.form, call.fit, call.threads)
        call.write(path, None, overwrite, replaces_tables=False)
    if is_array(path):
        return call.form.opened(open_array(path))
    if is_typed(path) and not is_excel(path) and Location.of(path).is_local:
        from pyarrow import parquet

        return parquet.ParquetFile(Location.of(path).path)
    return path


def impute_to(
    data: Path,
    out: Path,
    solve: Callable[..., Run] | None = None,
    intervals: Path | None = None,
    overwrite: bool = False,
    **keywords: Any,
) -> int:
    """Return the number of holes. `solve` is a fit to use in place of our own choice."""
    with _opened(data, out, solve, keywords) as call:
        return call.write(out, intervals, overwrite, replaces_tables=True)


@dataclass(frozen=True)
class _Call:
    form: Form
    settings: Settings
    work: Workspace

    def fit(self, form: Form) -> Filler:
        """A budget too small for the second reading is refused before the first."""
        held, each = form.needs() if self.settings.memory else (0, 0)
        needed = budget.AFTER_A_FIT + held + each
        budget.require(self.settings.memory, needed, f"completing {form.title}")
        settings = replace(self.settings, held_bytes=held)
        return fit_table(form.source, settings, self.work, form.rounds_fills)

    def threads(self) -> int | None:
        """For the second reading, once the fit is over."""
        return self.settings.memory and budget.threads_within(
            self.settings.memory, self.form.needs()[1]
        )

    def write(
        self, out: Path, intervals: Path | None, overwrite: bool, replaces_tables: bool
    ) -> int:
        form = self.form
        form.check_output(out)
        if intervals is not None:
            check_intervals(intervals, out, form)
        if is_array(out):
            check_array_path(out, overwrite)
        elif not (overwrite or replaces_tables or is_stream(out)) and Location.of(out).exists():
            raise already_exists(out)
        form.needs_rows, form.lists_fills = not is_array(out), intervals is not None
        where = self.threads, self.settings.scheduler
        return write_completed(form, self.fit, out, self.work, intervals, *where)


@contextmanager
def _opened(
    data: Any, out: Path | None, solve: Callable[..., Run] | None, keywords: dict[str, Any]
) -> Iterator[_Call]:
    names = {option.name for option in fields(ReadOptions)}
    options = ReadOptions(**{name: keywords[name] for name in names & keywords.keys()})
    settings = Settings.of(solve, **{name: keywords[name] for name in keywords.keys() - names})
    with limited_to(settings.threads), open_workspace(out) as work:
        # Text is parsed in full precision where its decimals count, or its numbers are written.
        is_exact = settings.keeps_range or out is None or is_typed(out) or is_array(out)
        with open_form(data, options, work.fresh("scratch"), out is not None) as form:
            if is_exact and form.rounds_fills and (not options.dtype or is_typed(out)):
                form.source.dtype = np.dtype("float64")
            yield _Call(form, settings, work)
