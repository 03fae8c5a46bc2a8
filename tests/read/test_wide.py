import io
import sys

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._base.errors import DataError, OocImputeWarning
from oocimpute._read import ReadOptions
from oocimpute._read.batches import limits
from oocimpute._tables.api import impute_to
from oocimpute._tables.calibration import Calibration, Checked
from oocimpute._tables.columns import Columns
from oocimpute._tables.contents import Contents
from oocimpute._tables.filler import Filler, Fills
from oocimpute._tables.forms import open_form
from oocimpute._tables.impute import write_completed
from oocimpute._write.workspace import open_workspace

TABLES = {
    "bare": ("5,,1.5\nNA,0,2\n", "01", "012"),
    "first cell empty": (",,\n5,,1.5\nNaN,0,2\n", "12", "012"),
    "header": ("a,b,c\n5,,1.5\n,0,2\n", "01", "abc"),
    "labels": ("x,5,,1.5\ny,,0,2\n", "xy", "012"),
    "both": ("name,a,b,c\nx,5,,1.5\n,,,\ny,,0,2\n", "xy", "abc"),
    "corner": (",7,8,9\nx,5,,1.5\ny,,0,2\n", "xy", "789"),
    "pandas": (",0,1,2\n0,5,,1.5\n1,,0,2\n", "01", "012"),
    "pivot": ("userId,7,8,9\n3,5,,1.5\n4,,0,2\n", "34", "789"),
    "years": ("land,2001,2002,2003\nx,5,,1.5\ny,,0,2\n", "xy", ["2001", "2002", "2003"]),
    "r": ('"a" "b" "c"\n"3" 5 NA 1.5\n"4" NA 0 2\n', "34", "abc"),
    "european": ("Title;;;;\n;;;;\na;b;c;;\n5;;1,5;;\n;0;2;;\n", "01", "abc"),
    "title only": ("Title,,\n,,\n5,,1.5\n,0,2\n", "01", "012"),
    "savetxt": ("# a,b,c\n5,nan,1.5\n#N/A,0,2\n", "01", "abc"),
}


@pytest.mark.parametrize(("text", "rows", "cols"), TABLES.values(), ids=TABLES)
def test_headers_and_labels_are_found(read, chunk, text, rows, cols):
    cells = [(0, 0, 5), (0, 2, 1.5), (1, 1, 0), (1, 2, 2)]
    entries = read(text.encode(), format="wide", chunk=chunk).entries
    assert entries == [(rows[i], cols[j], x) for i, j, x in cells]


@pytest.mark.parametrize("skip_cols", ["Date,note", "0,3", [0, "note"]])
def test_annotations_and_markers(read, skip_cols):
    data = b"Date;CO;NO;note\n10/03/2004;2,6;-200;ok\n10/03/2004;-200,0;99;\n;;;\n"
    entries, source = read(data, format="wide", skip_cols=skip_cols, missing=-200, dtype="float64")
    assert (entries, source.row_ids) == ([("0", "CO", 2.6), ("1", "NO", 99)], range(2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n3,x\n4,5\n", "line 3: in field 'b', 'x' is not a number"),
        ("1,four,3\n4,5,6\n7,8,9\n", "line 1: in field 1, 'four'"),
        ("a,b\n1,2\n3,-inf\n", "line 3: in field 'b', the value is infinite"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3.*has 2 field"),
        (",10,20\n1,5,3\n2,4,1\n", "use row=0"),
    ],
)
def test_bad_tables(read, text, cause):
    with pytest.raises(DataError, match=cause):
        read(text.encode(), format="wide")


def test_repeated_labels_draw_a_warning(read):
    with pytest.warns(OocImputeWarning, match="1 row label"):
        read(b"name,a,b\nx,1,\nx,,2\n", format="wide")


def impute_table(table, out, options, fit):
    with (
        open_workspace(out) as work,
        open_form(table, options, Contents(doubts_labels=False), work.fresh("x"), True) as form,
    ):
        filler = write_completed(form, lambda form: fit(form.source), out, work, {}, lambda: None)
    return int((filler.columns.height - filler.columns.counts).sum())


class Positions(Filler):
    """A filler whose fill tells which cell was asked for."""

    def __init__(self, source):
        columns = Columns.of(oi.ingest(source).__wrapped__)
        calibration = Calibration.of(Checked(*np.empty((4, 0), int)), columns)
        super().__init__(columns, None, calibration, False, 0, 0)

    def fill(self, cells, numbers):
        rows, cols = np.nonzero(np.isnan(cells))
        assert (numbers < self.columns.height).all() and (cols < len(self.columns.counts)).all()
        return Fills(rows, cols, 10 * numbers[rows] + cols + 0.5, None)


FILLED = {
    "labels repeat": (
        'T\nid,a,a,\n"x, y",1.50,,\n# note\n"x, y", NA ,+2e0,\nz,,,\n',
        'T\nid,a,a,\n"x, y",1.50,1.5,\n# note\n"x, y",10.5,+2e0,\nz,20.5,21.5,\n',
        {},
    ),
    "european": (
        "\ufeffa;note;b;c\r\n1,25;é;-200;\r\n;;7;\r\n",
        "\ufeffa;note;b;c\r\n1,25;é;1,5;2,5\r\n10,5;;7;12,5\r\n",
        {"skip_cols": "note", "missing": -200},
    ),
    "an empty row": ("1\t2\n\t\n3\t4", "1\t2\n10.5\t11.5\n3\t4\n", {}),
    "commas for both": ('a,b\n"1,5",\n', 'a,b\n"1,5","1,5"\n', {}),
}


@pytest.mark.filterwarnings("ignore:.*no values at all")
@pytest.mark.parametrize(("text", "filled", "options"), FILLED.values(), ids=FILLED)
def test_impute_changes_only_the_holes(tmp_path, monkeypatch, chunk, text, filled, options):
    monkeypatch.setattr(limits, "CHUNK_BYTES", chunk or limits.CHUNK_BYTES)
    table = tmp_path / "table.csv"
    table.write_bytes(text.encode())
    impute_table(table, table, ReadOptions(**options), Positions)
    assert table.read_bytes().decode() == filled


def test_impute_from_a_pipe_with_a_real_fit(monkeypatch, capfd):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"5,3,\n4,,1\n,2,1\n1,1,5\n")))
    impute_to("-", "-", oi.soft_impute, lams=[1], tol=1e-6)
    table = np.loadtxt(io.StringIO(capfd.readouterr().out), delimiter=",")
    assert table[[0, 1, 2], [2, 1, 0]] == pytest.approx([1.222207, 2.030104, 2.114918], abs=0.01)


def test_impute_names_a_column_that_it_can_only_guess(tmp_path):
    (tmp_path / "table.csv").write_text("id,a,notes,b\nx,1,,2\ny,3,,\n")
    with pytest.warns(oi.OocImputeWarning, match="'notes' has no values"):
        impute_table(tmp_path / "table.csv", tmp_path / "out.csv", ReadOptions(), Positions)


def test_a_failed_impute_writes_nothing(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n3,x\n5,6\n")
    with pytest.raises(DataError, match=r"line 3.*skip_cols='b'$"):
        impute_table(tmp_path / "table.csv", tmp_path / "out.csv", ReadOptions(), Positions)
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]
