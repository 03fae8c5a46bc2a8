"""The three passes in turn, and what is recorded of the whole store."""

import hashlib
import json
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from oocimpute._base.budget import release_freed_memory
from oocimpute._base.errors import DataError
from oocimpute._base.progress import task
from oocimpute._base.threads import in_order
from oocimpute._disk import Draft, Location
from oocimpute._ingest.block import BlockWriter
from oocimpute._ingest.collect import Collector, Side
from oocimpute._ingest.distribute import distribute
from oocimpute._ingest.output import BlockOutput, BlockSummary
from oocimpute._ingest.plan import Budget
from oocimpute._ingest.records import Form, Spool
from oocimpute._ingest.tiles import Tiles
from oocimpute._read import Source
from oocimpute._store import Axes, layout


class Repeats(NamedTuple):
    """The entries that repeated an earlier pair, one such pair, and what was done with them."""

    entries: int
    example: str | None
    policy: str


class Outline(NamedTuple):
    """What is settled of a store before its blocks are written."""

    axes: Axes
    bounds: np.ndarray
    form: Form
    duplicates: str
    compress: bool
    lines_read: int  # the entries, repeats included

    @classmethod
    def of(
        cls, source: Source, rows: Side, cols: Side, form: Form, rule: str | None, compress: bool
    ) -> "Outline":
        transposed, rule = len(cols.numbers) > len(rows.numbers), rule or _usual_rule(source)
        long, short = (cols, rows) if transposed else (rows, cols)
        reading = _reading(source, rule)
        axes = Axes(rows.ids, cols.ids, transposed, long.numbers, short.numbers, reading)
        bounds = layout.cut(long.counts, len(short.numbers), form.is_plain)
        return cls(axes, bounds, form, rule, compress, int(long.counts.sum()))

    def output(self, draft: Draft) -> BlockOutput:
        return BlockOutput(draft, self.bounds, len(self.axes.short_index), self.compress, self.form)

    def record(self, draft: Draft, summaries: list[BlockSummary]) -> Repeats:
        """Write all but the blocks."""
        axes, form = self.axes, self.form
        axes.write(draft, self.compress)
        draft.write("bounds", self.bounds)
        nnz = sum(summary.entries for summary in summaries)
        draft.attrs.update(
            n_long=len(axes.long_index),
            n_short=len(axes.short_index),
            nnz=nnz,
            dtype=form.dtype.name,
            stats=_stats(summaries, nnz, form),
            fingerprint=_fingerprint(axes, form, summaries),
        )
        if form.has_times:
            times = [time for summary in summaries for time in summary.times]
            draft.attrs["times"] = [min(times), max(times)]
        example = next(filter(None, (summary.repeated_pair for summary in summaries)), None)
        return Repeats(self.lines_read - nnz, example, self.duplicates)


def build(
    source: Source,
    draft: Draft,
    scratch: Location,
    budget: Budget,
    duplicates: str | None,
    compress: bool,
) -> Repeats:
    """Write all of a store to the draft."""
    collector = Collector(budget, lambda form: Spool(form, budget.buffered_entries, scratch))
    with closing(collector), closing(Tiles(budget, scratch)) as tiles:
        source.room, source.reserved = budget.room, budget.reserved
        collector.collect(tiles.intercept(source))
        arrived = collector.spool
        if arrived is None and not tiles.entries:
            raise nothing_to_store(source)
        form = arrived.form if arrived else Form(source.dtype)
        release_freed_memory()
        rows, cols = collector.sides(source) if arrived else tiles.sides()
        outline = Outline.of(source, rows, cols, form, duplicates, compress)
        axes, bounds, output = outline.axes, outline.bounds, outline.output(draft)
        long, short = axes.turned(rows, cols)
        threads = budget.threads(min(int(long.counts.max()), len(short.numbers)))
        capacity = outline.lines_read if outline.lines_read <= budget.buffered_entries else 0
        if not capacity:
            release_freed_memory()

        if arrived is None:
            summaries = _write_blocks(partial(tiles.write, output, axes), len(bounds) - 1, threads)
        else:
            with closing(Spool(form, capacity, scratch)) as grouped:
                lines = long.counts, long.line_of, short.line_of
                starts = distribute(arrived, grouped, *lines, axes.transposed, bounds, threads)
                arrived.close()
                del rows, cols, long, short, lines
                rule = outline.duplicates
                writer = BlockWriter(output, grouped.read, starts, axes, rule, source.name)
                summaries = _write_blocks(writer.write, len(bounds) - 1, threads)

    repeats = outline.record(draft, summaries)
    if not capacity:
        release_freed_memory()
    return repeats


def nothing_to_store(source: Source) -> DataError:
    return DataError(f"{source.name} has no observed entries, so there is nothing to store")


def _usual_rule(source: Source) -> str:
    """Pairs and events add up, and so does what is added to a store whose repeats did."""
    is_summed = source.stores and (source.reading.summed or source.reading.counted)
    return "sum" if source.counts_pairs or source.counts_events or is_summed else "last"


def _reading(source: Source, duplicates: str) -> dict[str, Any]:
    reading, is_summed = source.reading, duplicates == "sum"
    is_counted = is_summed and (source.counts_pairs or (reading.counted and bool(source.stores)))
    meaning = "counts" if is_counted or source.counts_events else reading.values
    is_summed &= not is_counted
    return reading._replace(values=meaning, counted=is_counted, summed=is_summed).to_store()


def _write_blocks(
    write: Callable[[int], BlockSummary], n_blocks: int, threads: int
) -> list[BlockSummary]:
    summaries = []
    with (
        task("Writing blocks", n_blocks) as progress,
        closing(in_order(write, range(n_blocks), threads)) as written,
    ):
        for summary in written:
            summaries.append(summary)
            progress.advance()
    return summaries


def _stats(summaries: list[BlockSummary], nnz: int, form: Form) -> dict[str, float]:
    stats = {
        "mean": sum(summary.total for summary in summaries) / nnz,
        "min": min(summary.min for summary in summaries),
        "max": max(summary.max for summary in summaries),
        "sum_squares": sum(summary.sum_squares for summary in summaries),
    }
    if form.has_weights:
        stats["total_weight"] = sum(summary.total_weight for summary in summaries)
    return stats


def _fingerprint(axes: Axes, form: Form, summaries: list[BlockSummary]) -> str:
    extras = ["weights"] * form.has_weights + ["times"] * form.has_times
    content = hashlib.sha256(json.dumps([axes.description(), form.dtype.name, *extras]).encode())
    for name, array in axes.arrays():
        content.update(f"{name}:{len(array)}".encode())
        content.update(np.ascontiguousarray(array).data)
    content.update(np.sum([summary.digest for summary in summaries], axis=0).tobytes())
    return content.hexdigest()[:32]
