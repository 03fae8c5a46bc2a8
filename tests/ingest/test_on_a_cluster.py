"""An ingest on workers gives the store, the report and the errors that one process gives."""

import gzip
import os
import sys
import threading
import warnings
from pathlib import Path
from subprocess import DEVNULL, Popen

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import oocimpute as oi
from oocimpute._ingest import tasks
from oocimpute._read import shares
from oocimpute._read.batches import limits
from oocimpute._store import layout
from tests.cli.conftest import cli  # noqa: F401
from tests.dask_cluster import local_cluster
from tests.s3_server import s3, s3_server  # noqa: F401

DRAW = np.random.default_rng(0).integers
LOG = pd.DataFrame(
    {
        "user": DRAW(60, size=900).astype(object),
        "item": DRAW(90, size=900),
        "rating": DRAW(1, 6, 900),
        "w": DRAW(4, size=900) / 2,
        "ts": DRAW(10**9, size=900),
    }
)
LOG.loc[880:, "user"] = "é, late"  # Only the last share has ids that are text.
NAMES = {"weight": "w", "time": "ts"}
# For a worker: it dies the first time that it has written something in each pass.
DYING = """
import os
from pathlib import Path
from oocimpute._ingest.records import SharedSpool
from oocimpute._store import layout

def then_die(work, name):
    def dying(*args):
        work(*args)
        if not (mark := Path(name(*args))).exists():
            mark.touch()
            os._exit(7)
    return dying

def which(spool):
    return "read" if spool._scratch.path.parents[1].name == "scratch" else "sort"

SharedSpool.publish = then_die(SharedSpool.publish, which)
layout.write_block = then_die(layout.write_block, lambda *_: "write")
"""


@pytest.fixture(scope="module")
def client():
    """Its workers are threads of this process, and so have the small limits too."""
    with local_cluster(2, processes=False) as client:
        yield client


@pytest.fixture(autouse=True)
def small_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, size in ("LEAST_SHARE_BYTES", 100), ("CHUNK_BYTES", 700), ("SAMPLE_BYTES", 300):
        monkeypatch.setattr(limits, name, size)
    monkeypatch.setattr(layout, "MAX_BLOCK_ENTRIES", 200)


def put(name, content):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def csv(frame=LOG, **keywords):
    return frame.to_csv(index=False, **keywords)


def parquet(frame=LOG):
    frame.astype({"user": str}).to_parquet("log", row_group_size=100)
    return "log"


def outcome(source, capsys, path, **keywords):
    """Every file of the store, its attributes, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        store = oi.ingest(source, path, progress=True, **keywords).__wrapped__
    store.verify()
    home = Path(path, store.group.generation)
    files = {at.relative_to(home): at.read_bytes() for at in home.rglob("*") if at.is_file()}
    told = [str(one.message) for one in caught if one.category is oi.OocImputeWarning]
    return files, store.group.attrs, sorted(told), capsys.readouterr().err


def with_faults(*lines):
    text = csv().splitlines()
    for line in lines:
        text[line - 1] = "1,2,four,1,1"
    return put("log", "\r\n".join(text))


SOURCES = {
    "csv": lambda: (put("log", "A title\n\n" + csv(lineterminator="\r\n")), NAMES),
    "means": lambda: (put("log", csv()), {"duplicates": "mean", "compress": True, **NAMES}),
    "crowded": lambda: (put("log", csv(LOG.assign(user=1, item=LOG["item"] % 2))), NAMES),
    "pairs": lambda: (put("log", csv(LOG[["user", "item"]])), {}),
    "outlier": lambda: (put("log", csv() + "x,999,1e20,1,1\n"), {"duplicates": "first"}),
    "json": lambda: (put("log", LOG.to_json(orient="records", lines=True)), NAMES),
    "parquet": lambda: (parquet(), NAMES),
    "bad lines": lambda: (with_faults(300, 301, 520, 700, 850, 890), {"on_bad": "skip"}),
    "files": lambda: (
        [
            put("a", csv(LOG[:300])),
            put("b", gzip.compress(csv(LOG[300:400].iloc[:, ::-1]).encode())),
            put("c", ""),
            put("d", csv(LOG[400:].iloc[:, ::-1], header=False)),
        ],
        NAMES,
    ),
    "store and file": lambda: (
        [oi.ingest(LOG[:800], "old", duplicates="sum", **NAMES), put("log", csv(LOG[800:]))],
        {},
    ),
}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_it_is_the_same_store(client, capsys, make, monkeypatch):
    source, keywords = make()
    alone, cut, counts = outcome(source, capsys, "alone", **keywords), shares.cut, []
    monkeypatch.setattr(shares, "cut", lambda *args: counts.append(len(cut(*args))) or cut(*args))
    assert outcome(source, capsys, "shared", scheduler=client, **keywords) == alone
    assert counts == [4]


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (csv(LOG.assign(note="a\nb\nc\n1,2,3,4,5,b\n" * 3)), "cannot be split"),
        (gzip.compress(csv().encode()), "cannot be split"),
        (csv().encode("utf-16"), "cannot be split"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 3\n", "by this process"),
    ],
    ids=["line breaks in quotes", "gzip", "utf-16", "matrix"],
)
def test_what_cannot_be_split(client, capsys, content, line):
    *shared, told = outcome(put("log", content), capsys, "shared", scheduler=client)
    assert shared == list(outcome("log", capsys, "alone")[:3])
    assert line in told


def test_what_the_workers_cannot_reach(client, capsys, monkeypatch):
    assert "process's memory" in " ".join(outcome(LOG, capsys, "a", scheduler=client)[3].split())
    sizes = iter([shares.sizes_of])
    monkeypatch.setattr(shares, "sizes_of", lambda items: next(sizes, lambda _: [None])(items))
    assert "cannot reach" in outcome(put("log", csv()), capsys, "b", scheduler=client)[3]


@pytest.mark.parametrize("lines", [(2, 800), (530, 800), (901,)])
def test_the_first_bad_line_is_named(client, lines):
    with pytest.raises(oi.DataError, match=f"^log, line {lines[0]}, field 'rating': 'four'"):
        oi.ingest(with_faults(*lines), "store", scheduler=client)
    assert os.listdir() == ["log"]  # noqa: PTH208


def test_other_refusals(client):
    with pytest.raises(oi.DataError, match="log, row 777, field 'w': the weight is negative"):
        oi.ingest(
            parquet(LOG.assign(w=LOG["w"].mask(LOG.index == 777, -1))), scheduler=client, **NAMES
        )
    with pytest.raises(oi.DataError, match="is given more than once"):
        oi.ingest("log", "store", duplicates="error", scheduler=client)
    with pytest.raises(oi.DataError, match="no observed entries"):
        oi.ingest(put("log", csv(LOG[:0])), "store", scheduler=client)
    assert os.listdir() == ["log"]  # noqa: PTH208


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
def test_at_a_url_and_from_the_commands(client, s3, cli, monkeypatch):  # noqa: F811
    import fsspec

    expected, calls = oi.ingest(put("log", csv())).__wrapped__.fingerprint, []
    monkeypatch.setattr(
        tasks, "Collector", lambda *a, new=tasks.Collector: calls.append(1) or new(*a)
    )
    fsspec.filesystem("s3").pipe(f"{s3.url}/log", csv().encode())
    cli(f"ingest {s3.url}/log -o {s3.url}/store --scheduler {client.scheduler.address}")
    assert oi.open_store(f"{s3.url}/store").__wrapped__.fingerprint == expected
    assert not [key for key in s3.objects() if "scratch" in key]
    cli(f"fit log -o run --method soft --lam 50 --scheduler {client.scheduler.address}")
    assert len(calls) == 8


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
def test_the_only_worker_dies_in_each_pass_and_nothing_is_lost(tmp_path):
    """A new one is started only once the scheduler has none, which strands Dask's own tasks."""
    put("dying.py", DYING)
    file, started = tmp_path / "scheduler.json", []

    def start(program, *flags):
        local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *local, *flags]
        paths = {"PYTHONPATH": str(Path(oi.__file__).parents[1])}
        with_file = [*command, f"--scheduler-file={file}"]
        started.append(Popen(with_file, stderr=DEVNULL, env=os.environ | paths))
        return started[-1]

    def replace_workers():
        flags = "--no-nanny", "--nthreads=1", "--preload=dying.py", f"--local-directory={tmp_path}"
        while start("worker", *flags).wait() == 7:
            pass

    try:
        start("scheduler", "--port=0")
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            threading.Thread(target=replace_workers, daemon=True).start()
            store = oi.ingest(put("log", csv()), "store", scheduler=client, **NAMES).__wrapped__
    finally:
        for process in started:
            process.kill()
            process.wait()
    store.verify()
    assert store.fingerprint == oi.ingest("log", **NAMES).__wrapped__.fingerprint
    assert {"read", "sort", "write"} <= {path.name for path in tmp_path.iterdir()}
