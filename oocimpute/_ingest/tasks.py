"""What a worker does in an ingest. A task may run twice, so each run has a folder of its own."""

import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import to_arrow, to_numpy, whole
from oocimpute._base.errors import OocImputeError
from oocimpute._disk import Location
from oocimpute._disk.draft import Manifest, RemoteDraft, replace_file
from oocimpute._ids import IdArray, Ids
from oocimpute._ingest.block import BlockWriter
from oocimpute._ingest.build import Outline
from oocimpute._ingest.collect import Collector, Side, Tally
from oocimpute._ingest.distribute import distribute
from oocimpute._ingest.output import BlockSummary
from oocimpute._ingest.plan import Budget
from oocimpute._ingest.records import Form, SharedSpool
from oocimpute._read import Part, Source, shares, title_of

_GLANCE = 1.0  # seconds between two looks at whether an earlier share has failed


@dataclass(frozen=True)
class Reading:
    source: Source
    scratch: Location
    attempt: int = 0


class Held(NamedTuple):
    """A share's records and ids, in a folder."""

    folder: Location
    form: Form
    entries: int


class Read(NamedTuple):
    account: Source
    held: Held | None = None  # None if it has no entries
    fault: OocImputeError | None = None


class Writing(NamedTuple):
    outline: Outline
    draft: RemoteDraft
    folders: list[Location]  # of the sorted shares, in the order of reading
    source_name: str


def probe(job: Reading, sizes: list[int | None]) -> str | None:
    """What this worker does not see as the caller does, if anything."""
    if not job.scratch.exists():
        return "a worker cannot reach the store's folder"
    own = shares.sizes_of(job.source.items)
    for item, size, expected in zip(job.source.items, own, sizes, strict=True):
        if size is None or size != expected:
            return f"a worker cannot reach {title_of(item)}, or finds another file there"
    return None


def survey(job: Reading, sizes: list[int]) -> tuple[Source, list[shares.Extent]] | str:
    extents = shares.survey(source := job.source.fork(), sizes)
    return extents if isinstance(extents, str) else (source.without_data(), extents)


def read(job: Reading, numbered: tuple[int, list[shares.Portion]]) -> Read:
    (number, share), source = numbered, job.source.fork()
    folder, failures = job.scratch / uuid.uuid4().hex, job.scratch / f"failed-{job.attempt}"

    def parts() -> Iterator[Part]:
        """Until an earlier share fails, whose fault is then the one to tell."""
        looked = time.monotonic()
        for part in shares.read_share(source, share):
            yield part
            if time.monotonic() > looked + _GLANCE:
                if any(int(name) < number for name, _ in failures.entries()):
                    raise OocImputeError("an earlier part of the source could not be read")
                looked = time.monotonic()

    collector = Collector(Budget(None), lambda form: SharedSpool(form, folder / "records"))
    with closing(collector):
        try:
            collector.collect(parts())
        except OocImputeError as fault:
            (failures / str(number)).write_bytes(b"")
            return Read(source.without_data(), fault=fault)
        if not isinstance(spool := collector.spool, SharedSpool):
            return Read(source.without_data())
        spool.publish()
    for side, tally in enumerate((collector.rows, collector.cols)):
        _save(folder / f"ids-{side}", *tally.met())
    return Read(source.without_data(), Held(folder, spool.form, len(spool)))


def number(held: list[Held], side_and_stored: tuple[int, list[Ids]]) -> Side:
    """Join one side's ids, and leave each share the line of each of its own numbers."""
    (side, stored), tally = side_and_stored, Tally()
    for share in held:
        tally.add_met(*_load(share.folder / f"ids-{side}"))
    numbering = tally.numbering
    joined = tally.finish(None, stored, Budget(None))
    for share in held:
        ids, counts = _load(share.folder / f"ids-{side}")
        lines = joined.line_of[numbering.add(ids)].astype(np.int64)
        _save(share.folder / f"lines-{side}", lines, counts)
    return joined._replace(line_of=np.empty(0, np.uint32))


def sort(bounds_and_turn: tuple[np.ndarray, bool], held: Held) -> Location:
    """Bring together a share's records of each block."""
    (bounds, transposed), folder = bounds_and_turn, held.folder / uuid.uuid4().hex
    (long, counts), (short, _) = (
        _load(held.folder / f"lines-{side}") for side in ((1, 0) if transposed else (0, 1))
    )
    by_line = np.zeros(bounds[-1], np.int64)
    by_line[long] = counts
    lines = np.asarray(long, np.uint32), np.asarray(short, np.uint32)
    with (
        closing(SharedSpool(held.form, held.folder / "records", held.entries)) as arrived,
        closing(SharedSpool(held.form, folder / "records")) as grouped,
    ):
        starts = distribute(arrived, grouped, by_line, *lines, transposed, bounds, threads=1)
        grouped.publish()
    _save(folder / "starts", starts)
    return folder


def write(job: Writing, blocks: range) -> tuple[list[BlockSummary], Manifest]:
    outline, gathered = job.outline, _Gathered(job.outline.form, job.folders)
    with job.draft.opened() as draft:
        writer = BlockWriter(
            outline.output(draft),
            gathered.read,
            gathered.starts,
            outline.axes,
            outline.duplicates,
            job.source_name,
        )
        summaries = list(map(writer.write, blocks))
    return summaries, draft.manifest


class _Gathered:
    """The sorted shares as one spool, which has block after block, each in the order of reading."""

    def __init__(self, form: Form, folders: list[Location]) -> None:
        self._spools = [SharedSpool(form, folder / "records") for folder in folders]
        self._own_starts = np.array([_load(folder / "starts")[0] for folder in folders])
        self.starts = self._own_starts.sum(axis=0)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Records of one block."""
        block = int(self.starts.searchsorted(start, "right")) - 1
        at, parts = int(self.starts[block]), []
        ranges = self._own_starts[:, block : block + 2].tolist()
        for spool, (first, end) in zip(self._spools, ranges, strict=True):
            low, high = max(first, first + start - at), min(end, first + stop - at)
            parts += [spool.read(low, high)] if low < high else []
            at += end - first
        return np.concatenate(parts)


def _save(file: Location, *columns: IdArray) -> None:
    """Columns of int64 or of text."""
    arrays = [to_arrow(one) if isinstance(one, np.ndarray) else one for one in columns]
    batch, sink = pa.record_batch(arrays, names=[""] * len(arrays)), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    # Whole or not at all, as a task that runs twice may write it while another reads it.
    staged = Location(f"{file}-{uuid.uuid4().hex}", file.is_local)
    replace_file(file, staged, sink.getvalue())


def _load(file: Location) -> list[IdArray]:
    columns = map(whole, pa.ipc.open_stream(file.read_bytes()).read_all().columns)
    return [to_numpy(one, np.int64) if pa.types.is_integer(one.type) else one for one in columns]
