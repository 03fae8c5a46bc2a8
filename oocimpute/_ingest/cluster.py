"""The three passes on the workers of a cluster.

Each reads a share of the source under numbers of its own. Two then join the ids, one for each side.
Each sorts its share by block, and last gathers a run of blocks from all the shares and writes them.
The caller sees only the ids and a summary of each block.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from operator import add
from types import SimpleNamespace
from typing import Any

import numpy as np

from oocimpute._base.budget import limited_to
from oocimpute._base.errors import OocImputeError
from oocimpute._base.progress import say, showing, task
from oocimpute._disk import Draft
from oocimpute._engine.schedulers import Scheduler
from oocimpute._ingest import tasks
from oocimpute._ingest.build import Outline, Repeats, nothing_to_store
from oocimpute._ingest.plan import Budget
from oocimpute._ingest.tasks import Read, Reading
from oocimpute._read import CutInQuotes, Source, doubt_units, shares, title_of
from oocimpute._read.batches import limits
from oocimpute._read.batches.source import SHOWN_BAD_LINES
from oocimpute._store import StoredMatrix

_SHARES_A_SLOT = 2  # A slow or lost worker then holds the others up for less.


def build_on_cluster(
    cluster: Scheduler,
    source: Source,
    draft: Draft,
    budget: Budget,
    duplicates: str | None,
    compress: bool,
) -> Repeats | str:
    """As `build`. Where the workers cannot read the source, it gives the reason."""
    if reason := shares.why_unshared(source):
        return reason
    with draft.shared_scratch() as scratch:
        job, slots = Reading(source.fork(), scratch), cluster.slots()
        sizes = shares.sizes_of(source.items)
        if reason := next(filter(None, _run(cluster, tasks.probe, job, [sizes] * slots)), None):
            return reason
        [surveyed] = _run(cluster, tasks.survey, job, [sizes])
        if isinstance(surveyed, str):
            return surveyed
        findings, extents = surveyed
        source.take_findings(findings)
        source.stores = [item.axes for item in source.items if isinstance(item, StoredMatrix)]
        with task("Reading on the workers"):
            reads = _read(cluster, job, extents, _SHARES_A_SLOT * slots)
        for read in reads:
            source.absorb(read.account)
        doubt_units(source, [time for read in reads for time in read.account.usual_times])
        source.conclude()

        held = [read.held for read in reads if read.held]
        if not held:
            raise nothing_to_store(source)
        with task("Sorting on the workers"):
            stored = [[getattr(axes, side) for axes in source.stores] for side in ("rows", "cols")]
            rows, cols = _run(cluster, tasks.number, held, list(enumerate(stored)))
            n_ids = len(rows.numbers) + len(cols.numbers)
            budget.note_ids(n_ids, 16 * n_ids)
            outline = Outline.of(source, rows, cols, held[0].form, duplicates, compress)
            turned = outline.axes.transposed
            folders = _run(cluster, tasks.sort, (outline.bounds, turned), held)
        with task("Writing blocks on the workers"):
            writing = tasks.Writing(outline, draft.remote(scratch), folders, source.name)
            blocks = np.arange(len(outline.bounds) - 1)
            runs = np.array_split(blocks, min(len(blocks), _SHARES_A_SLOT * slots))
            written = _run(cluster, tasks.write, writing, [range(b[0], b[-1] + 1) for b in runs])
    for _, manifest in written:
        draft.absorb(manifest)
    return outline.record(draft, [one for summaries, _ in written for one in summaries])


def _read(cluster: Scheduler, job: Reading, extents: list[shares.Extent], most: int) -> list[Read]:
    """Every share, in order. A fault is raised as one process would have met and named it."""
    for attempt in count():
        job, portions = replace(job, attempt=2 * attempt), shares.cut(extents, most)
        reads: list[Read] = _run(cluster, tasks.read, job, list(enumerate(portions)))
        first = next((at for at, read in enumerate(reads) if read.fault), None)
        if first is None or not isinstance(reads[first].fault, CutInQuotes):
            break
        item = portions[first][-1].item
        extents[item] = extents[item]._replace(units=0)
    total = sum(extent.size for extent in extents)
    for item, extent in zip(job.source.items, extents, strict=True):
        if not extent.units and extent.size > max(2 * total // most, limits.LEAST_SHARE_BYTES):
            say(f"{title_of(item)} cannot be split, so one worker reads all of it")

    # A share that begins within a file learns its first line only now, and is read again with it.
    again, line, shown = [], 1, 0
    for at, read in enumerate(reads[: None if first is None else first + 1]):
        (item, extent, span), *rest = portions[at]
        is_within = span is not None and span.start > 0
        if is_within and (read.fault or (read.account.report.skipped and shown < SHOWN_BAD_LINES)):
            assert span is not None
            again.append((at, [shares.Portion(item, extent, span._replace(line=line)), *rest]))
        line = (line if is_within and not rest else 1) + read.account.span_lines
        shown += read.account.report.skipped
    job = replace(job, attempt=job.attempt + 1)
    for (at, _), read in zip(again, _run(cluster, tasks.read, job, again), strict=True):
        reads[at] = read
    if fault := next((read.fault for read in reads if read.fault), None):
        raise fault
    return reads


def _run(
    cluster: Scheduler, work: Callable[[Any, Any], Any], job: Any, each: list[Any]
) -> list[Any]:
    """The results in order. It raises only when all have ended, so that none writes afterwards."""
    # Boxed, as Dask would look into lists and tuples, and take some for tasks.
    boxes = [SimpleNamespace(content=one) for one in each]
    results = (
        cluster.map_reduce(_attempt, SimpleNamespace(do=work, on=job), boxes, add) if each else []
    )
    if failure := next((one for one in results if isinstance(one, OocImputeError)), None):
        raise failure
    return list(results)


def _attempt(work: SimpleNamespace, box: SimpleNamespace) -> list[Any]:
    try:
        with limited_to(1), showing(False):  # Dask gives each core a task of its own.
            return [work.do(work.on, box.content)]
    except OocImputeError as error:
        return [error]
