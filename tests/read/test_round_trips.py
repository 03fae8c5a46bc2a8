import csv
import gzip
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oocimpute._base.arrow import text_array
from oocimpute._base.errors import StorageError
from oocimpute._write.csv import write_csv

awkward_text = st.text("ab01 ,;|:\t\n\"'\\#%=+-@é日\xa0", min_size=1, max_size=5)
plain_ids = st.integers(-(2**70), 2**70).map(str) | st.text("abé019_", min_size=1, max_size=4)
values = st.floats(allow_nan=False, allow_infinity=False, width=32)
chunks = st.integers(1, 60)


def entries_of(ids):
    return st.lists(st.tuples(ids, ids, values), min_size=1, max_size=12)


@settings(max_examples=150)
@given(
    entries=entries_of(plain_ids),
    delimiter=st.sampled_from([",", ";", "\t", "|", "::", " "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    order=st.permutations(range(4)),
    cell=st.sampled_from(["{}", '"{}"', " {} ", ' "{}"']),
    filler=st.sampled_from(["", "\n", "# a remark\n"]),
    decimal=st.sampled_from(".,"),
    pack=st.sampled_from([bytes, gzip.compress]),
    chunk=chunks,
)
def test_any_dialect_comes_back_the_same(
    read, entries, delimiter, newline, encoding, order, cell, filler, decimal, pack, chunk
):
    decimal = decimal if delimiter == ";" else "."
    lines = [("userId", "movieId", "rating", "timestamp")]
    lines += [(i, j, repr(x).replace(".", decimal), "964982703") for i, j, x in entries]
    text = filler.join(
        delimiter.join(cell.format(line[at]) for at in order) + "\n" for line in lines
    )
    data = pack(text.replace("\n", newline).encode(encoding))
    assert read(data, chunk=chunk).entries == entries


@settings(max_examples=150)
@given(entries=entries_of(plain_ids | awkward_text), chunk=chunks)
def test_what_we_write_is_read_back(read, tmp_path_factory, entries, chunk):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    rows, cols, numbers = zip(*entries, strict=True)
    batch = (text_array(rows), np.array(cols, object), np.array(numbers, np.float32))
    assert write_csv(path, ["row", "col", "value"], [batch]) == len(entries)
    assert read(path, chunk=chunk).entries == entries


@given(entries=entries_of(awkward_text.map("x{}".format)), escape=st.booleans(), chunk=chunks)
def test_quoting_agrees_with_the_standard_library(read, entries, escape, chunk):
    entries = [(i.replace("\\", ""), j.replace("\\", ""), x) for i, j, x in entries]
    text = io.StringIO()
    dialect = {"escapechar": "\\", "doublequote": False} if escape else {}
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n", **dialect)
    writer.writerows([("user", "item", "rating"), *entries])
    assert read(text.getvalue().encode(), chunk=None if escape else chunk).entries == entries


@given(entries=entries_of(st.integers(-(2**70), 2**70) | awkward_text), chunk=st.integers(1, 300))
def test_json_lines_come_back_the_same(read, entries, chunk):
    lines = [json.dumps({"rating": x, "user": {"id": i}, "item": j}) for i, j, x in entries]
    expected = [(str(i), str(j), x) for i, j, x in entries]
    assert read("\n".join(lines).encode(), chunk=chunk).entries == expected


def test_formulas_stay_text(capfdbinary):
    ids = ["=1+1", "@a", "-x", "+1", "'=b", "'c", "-5"]
    write_csv(None, ["id"], [[text_array(ids)]])
    assert capfdbinary.readouterr().out == b"id\n'=1+1\n'@a\n'-x\n'+1\n''=b\n'c\n-5\n"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def batches():
        yield [np.arange(3)]
        raise KeyboardInterrupt

    out = tmp_path / "out.csv"
    out.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(out, ["id"], batches())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(StorageError, match="folder exists"):
        write_csv(tmp_path / "no" / "out.csv", ["id"], [])
