"""Every source and output is honoured or refused, and no part of a source is left out."""

import io
import os
import sys
import threading
import zipfile
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import pyarrow as pa
import pytest
from pyarrow import parquet

import oocimpute as oi
from oocimpute._write.csv import write_csv
from tests.dense import T
from tests.handmade import write_run
from tests.s3_server import s3, s3_server  # noqa: F401

# ruff: noqa: F811 (the fixtures are imported)

WRITERS = {
    "store": lambda out: oi.ingest(T, out),
    "run": lambda out: write_run(oi.ingest(T), out, [1]),
    "model": lambda out: write_run(oi.ingest(T), None, [1]).best.save(out),
    "csv": lambda out: write_csv(out, ["row"], []),
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path


def line(user):
    return f"user,item,rating\n{user},1,5\n{user},2,3\n".encode()


def write(files):
    for name, user in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(line(user))


def users(source):
    return oi.ingest(source, duplicates="error").row_ids.tolist()


@pytest.mark.skipif(sys.platform == "win32", reason="the URLs are of POSIX paths")
@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
def test_file_urls_lead_where_they_say(here, writer):
    (folder := here / "my data").mkdir()
    for url in (f"file:{folder}/a", (folder / "b").as_uri(), f"file://localhost{folder}/c"):
        writer(url)
    assert [path.name for path in here.iterdir()] == ["my data"]
    assert sorted(path.name for path in folder.iterdir()) == ["a", "b", "c"]


@pytest.mark.parametrize("kind", ["store", "run", "model"])
def test_what_cannot_be_honoured_is_refused_before_anything_is_written(here, s3, kind):
    url = f"{s3.url}/r.zarr"
    refused = [f"filecache::{url}", Path(url), f"{url}?versionId=1", "s3://", "file://host/r"]
    with web(here) as site:
        for address in [*refused, f"{site}/r", "a\0b"]:
            with pytest.raises(ValueError) as error:
                WRITERS[kind](address)
            assert isinstance(error.value, oi.OocImputeError)
    assert not list(here.iterdir()) and not s3.objects()


def test_sources_take_the_same_addresses(here):
    write({"my data/a.csv": 1, "~export.csv": 2})
    assert users((here / "my data").as_uri()) == users(f"file:{here}/my data/*.csv") == [1]
    assert oi.soft_impute("~export.csv", "~run", lams=[1]).best.row_ids.tolist() == [2]
    assert (here / "~run").is_dir()


def test_a_chained_source_keeps_its_chain(s3):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("in/a.csv", line(1))
        archive.writestr("in/b.csv", line(2))
    s3.put({"all.zip": content.getvalue(), "c.csv": line(3)})
    for inside in ("in", "*/*.csv", ""):
        assert users(f"zip://{inside}::{s3.url}/all.zip") == [1, 2]
    assert oi.soft_impute(f"simplecache::{s3.url}/c.csv", lams=[1]).best.row_ids.tolist() == [3]


@pytest.mark.parametrize("source", ["in/*.csv", "in", "**/*.csv"])
def test_a_listing_is_never_from_a_cache(s3, source):
    s3.put({"in/a.csv": line(1)})
    assert users(f"{s3.url}/{source}") == [1]
    s3.put({"in/b.csv": line(2)})
    assert users(f"{s3.url}/{source}") == [1, 2]


def test_odd_keys_below_a_prefix_are_read(s3):
    s3.put({"in/": b"", "in//a.csv": line(1), "in/b [1]/c.csv": line(2), "in2/d.csv": line(3)})
    assert users(f"{s3.url}/in") == [1, 2]


@pytest.mark.parametrize("root", ["", "memory://patterns/"])
def test_patterns(root):
    files = {"d [1]/a.csv": 1, "d [1]/x/b.csv": 2, "d [1]/x/y/c.txt": 3, "d [1]/.e.csv": 4}
    for name, user in files.items():
        with fsspec.open(root + name, "wb", expand=False) as file:
            file.write(line(user))
    expected = {"*.csv": [1], "**/*.csv": [1, 2], "**": [1, 2, 3], "*/": [2, 3], "?/b.csv": [2]}
    assert {pattern: users(f"{root}d [1]/{pattern}") for pattern in expected} == expected


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege")
def test_a_linked_folder_is_read_once(here):
    write({"in/a.csv": 1, "elsewhere/b.csv": 2})
    for name, target in {"more": "elsewhere", "same": "elsewhere", "loop": "in"}.items():
        (here / "in" / name).symlink_to(here / target)
    assert users("in") == users("in/**/*.csv") == [1, 2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("source", ["in", "in/*/*.csv", "in/**/*.csv"])
def test_an_unreadable_folder_is_an_error(here, source):
    write({"in/open/a.csv": 1, "in/shut/b.csv": 2})
    assert users(source) == [1, 2]
    user = os.geteuid()
    here.chmod(0o755)
    (here / "in/shut").chmod(0)
    try:
        os.seteuid(user or 65534)  # Permissions do not bind the superuser.
        with pytest.raises(oi.OocImputeError, match=r"in/shut.*Permission denied"):
            oi.ingest(source, f"memory://{here.name}")
    finally:
        os.seteuid(user)
        (here / "in/shut").chmod(0o755)


class Handler(SimpleHTTPRequestHandler):
    """Like a signed URL, it forbids all but the file itself. It has no ranges."""

    def send_head(self):
        if "?" in self.path and not self.path.endswith(".csv?sig=abc/"):
            return self.send_error(403)
        self.path = self.path.partition("?")[0]
        return super().send_head()

    def copyfile(self, source, out):
        content = source.read()
        out.write(content[: len(content) // 2] if "cut" in self.path else content)

    def log_message(self, *arguments):
        pass


@contextmanager
def web(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.handle_error = lambda *request: None  # A client may hang up.
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_fit_reads_a_signed_url_or_a_store_from_the_web(here):
    write({"r.csv": 7})
    oi.ingest("r.csv", "store")
    with web(here) as url:
        for source in (f"{url}/r.csv?sig=abc/", f"{url}/r.csv", f"{url}/store"):
            assert oi.soft_impute(source, lams=[1]).best.row_ids.tolist() == [7]


def test_a_large_download_is_streamed(here):
    lines = (f"{n // 100},{n % 100},1,{'x' * 90}\n" for n in range(100_000))
    Path("large.csv").write_text("user,item,rating,note\n" + "".join(lines))
    parquet.write_table(pa.table({"user": [1], "item": [2], "rating": [3.0]}), "r.parquet")
    with web(here) as url:
        assert oi.ingest(f"{url}/large.csv").nnz == 100_000
        assert users(f"{url}/r.parquet") == [1]


def test_a_cut_download_is_our_own_error(here):
    Path("cut.csv").write_bytes(line(1) + line(2)[17:] * 1000)
    with web(here) as url, pytest.raises(oi.OocImputeError, match=r"cannot read .*cut\.csv"):
        oi.ingest(f"{url}/cut.csv", "store")
    assert not (here / "store").exists()
