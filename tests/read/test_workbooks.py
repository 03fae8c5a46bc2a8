"""Sheets, merged cells, and text that must come through Excel as it was written."""

import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._read import ReadOptions, read_features
from oocimpute._write.sheets import open_sheet
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import entries, facts
from tests.read.test_wide import Positions, impute_table

pytestmark = pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
HEADER = ["user", "item", "rating"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def book(merged=(), name="t.xlsx", **sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    made.save(name)
    return name


def test_a_merged_range_repeats_its_value_but_titles_and_notes_do_not_spread():
    rows = [["Results of the trial"], ["id", "a", "b", "c"], ["p", 99, 1, 2], ["q", None, 3]]
    rows += [["r", None, 5, 7], ["s", 4, None, 8], [], ["Source: our own"]]
    book(["A1:D1", "B3:B5", "C4:D4", "B6:C6", "A8:D8"], Data=rows)
    cells = oi.ingest("t.xlsx", format="wide").to_scipy().toarray()
    assert cells.tolist() == [[99, 1, 2], [99, 3, 3], [99, 5, 7], [4, 4, 8]]
    impute_table("t.xlsx", "out.csv", ReadOptions(), Positions)
    lines = Path("out.csv").read_text("utf-8-sig").splitlines()
    assert lines[0] == "Results of the trial,,," and lines[3] == "q,99,3,3"


@pytest.mark.parametrize("groups", [("low", "high"), (2020, 2021)])
def test_merged_headings_and_labels(groups):
    rows = [["site", "plot", groups[0], None, groups[1], None], [None, None, "x", "y", "x", "y"]]
    rows += [["N", "a", 1, 2, 3, 4], [None, "b", 5, 6, 7, 8], ["S", "a", 9, 1, 2, 3]]
    store = oi.ingest(book(["A1:A2", "B1:B2", "C1:D1", "E1:F1", "A3:A4"], T=rows), format="wide")
    assert store.shape == (3, 4) and entries(store)["('N', 'b')", str((groups[1], "y"))] == 8


@pytest.mark.parametrize("users", [["ann", "ann", "bob", "bob"], [1, 1, 2, 2]])
def test_triples_that_pandas_saved_with_two_levels(users):
    frame = pd.DataFrame({"user": users, "item": list("xyxz"), "rating": [1, 2, 3, 4]})
    frame.set_index(["user", "item"]).to_excel("t.xlsx")
    assert entries(oi.ingest("t.xlsx")) == entries(oi.ingest(frame))


def test_merged_features():
    book(["B2:B3"], T=[["item", "genre"], ["a", "jazz"], ["b"], ["c", "folk"]])
    assert next(read_features("t.xlsx")).columns["genre"].to_pylist() == ["jazz", "jazz", "folk"]


def test_ids_are_as_written_and_errors_give_the_row_of_the_sheet():
    ids = {"a\nb": "a\nb", "a b": "a b", "x 00:00:00": "x 00:00:00", "x": "x"}
    ids |= {"a_x000D_\nb": "a\r\nb", "_x005F_x000D_": "_x000D_", "x005F_": "x005F_"}
    rows = [HEADER, *([one, "i", 1] for one in ids)]
    assert sorted(oi.ingest(book(Data=rows)).row_ids) == sorted(ids.values())
    with pytest.raises(oi.DataError, match=r"t\.xlsx, sheet 'Data', line 9, field 'rating'"):
        oi.ingest(book(Data=[*rows, ["z", "i", "four"]]))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sets(
        st.lists(
            st.sampled_from(["\r", "\n", "_x000D_", "_", "x005F", '"', ",", "é"]), max_size=4
        ).map("".join),
        min_size=1,
        max_size=4,
    )
)
def test_ids_come_back_from_our_own_workbook(tmp_path_factory, parts):
    ids, path = sorted(f"a{part}z" for part in parts), tmp_path_factory.mktemp("ids") / "t.xlsx"
    with open_sheet(path) as write:
        write(HEADER, [pa.array(ids), pa.array(["i"] * len(ids)), pa.array([1] * len(ids))])
    assert sorted(oi.ingest(path).row_ids) == ids


@pytest.mark.parametrize("letter", ["\ufffe", "\uffff", "\x01"])
def test_text_that_xml_forbids_gives_no_workbook(letter):
    with pytest.raises(oi.DataError, match="cannot hold the text"), open_sheet("t.xlsx") as write:
        write(["id"], [pa.array([f"a{letter}"])])
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (
            ["+441234567890", "-0012", "+441234567891"],
            ["'+441234567890", "'-0012", "'+441234567891"],
        ),
        (["+1", "+44", "-12"], ["'+1", "'+44", "-12"]),
        ([13, "-0012", 14], ["13", "'-0012", "14"]),
        (["p", "-1.5", "q"], ["p", "'-1.5", "q"]),
    ],
)
def test_signed_text_stays_text_as_a_label_and_is_a_number_as_a_value(labels, written):
    book(T=[["id", "a", "b"], *([label, "-1.5", "+2"] for label in labels)])
    impute_table("t.xlsx", "out.csv", ReadOptions(), Positions)
    lines = Path("out.csv").read_text("utf-8-sig").splitlines()
    assert lines[1:] == [f"{label},-1.5,+2" for label in written]
    for source in "t.xlsx", "out.csv":
        assert {*map(str, oi.ingest(source, format="wide").row_ids)} == {*map(str, labels)}


def test_the_larger_sheet_is_read_unless_one_is_named():
    triples = [HEADER, *([f"u{at // 3}", f"i{at % 3}", 1] for at in range(1500))]
    book(Summary=[HEADER, *([at, 0, 2] for at in range(400))], Data=triples)
    with pytest.warns(oi.OocImputeWarning, match="'Data' was read, and not 'Summary'.*sheet="):
        assert facts("t.xlsx") == (500, 3, 1500)
    assert facts("t.xlsx", sheet="summary") == facts("t.xlsx", sheet=0) == (400, 1, 800)
    with pytest.raises(oi.DataError, match=r"no sheet 2: the sheets are 'Summary', 'Data'"):
        oi.ingest("t.xlsx", sheet=2)
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.xlsx")
    assert facts("t.zip", sheet="Summary") == (400, 1, 800)


def test_every_command_takes_a_sheet(cli):  # noqa: F811
    large = [HEADER, *([f"u{at}", "z", 1] for at in range(20))]
    small = [HEADER, ["ann", "b", 3], ["bob", "c", 1], ["bob", "b", 2]]
    book(
        Large=large, Small=small, Table=[["id", "a", "b"], ["p", 1, 2], ["q", 2, None], ["r", 3, 6]]
    )
    assert "Excel sheet 'Small'" in cli("ingest t.xlsx -o store --sheet Small").stderr
    cli("fit t.xlsx -o run --sheet 1 --method soft --lam 1")
    assert len(cli("predict run t.xlsx --sheet Small").stdout.splitlines()) == 4
    assert "sheet 'Small'" in cli("evaluate run t.xlsx --sheet Small").stderr
    assert "r,3,6" in cli("impute t.xlsx -o - --sheet Table --method soft --lam 1").stdout


def test_features_take_the_sheet_if_their_workbook_has_it():
    book(Years=[["item", "year"], ["a", 1990]], Tags=[["item", "tag"], ["a", "x"]])
    for sheet, column in {"Ratings": "year", 1: "year"}.items():
        assert next(read_features("t.xlsx", ReadOptions(sheet=sheet))).columns.column_names == [
            column
        ]
    assert next(read_features("t.xlsx", ReadOptions(sheet="Tags"))).columns.column_names == ["tag"]


def test_the_limit_on_rows_counts_every_batch(monkeypatch):
    monkeypatch.setattr("oocimpute._write.sheets._EXCEL_ROWS", 4)
    with pytest.raises(oi.DataError, match="more than 4 rows"), open_sheet("t.xlsx") as write:
        for _ in range(2):
            write(["a"], [pa.array([1, 2])])


def test_escapes_in_shared_text_as_excel_saves_it():
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    items = "<si><t>_x005F_x000D_</t></si><si><r><t>a_x000D_</t></r><r><t>b</t></r></si>"
    changes = {
        '"inlineStr"><is><t>first</t></is>': '"s"><v>0</v>',
        '"inlineStr"><is><t>second</t></is>': '"s"><v>1</v>',
        "<Default ": f'<Override PartName="/xl/text.xml" ContentType="{kind}"/><Default ',
    }
    book(name="inline.xlsx", T=[HEADER, ["first", 1, 1], ["second", 1, 1]])
    with zipfile.ZipFile("inline.xlsx") as old, zipfile.ZipFile("t.xlsx", "w") as new:
        new.writestr("xl/text.xml", f'<sst xmlns="{space}">{items}</sst>')
        for name in old.namelist():
            text = old.read(name).decode()
            for before, after in changes.items():
                text = text.replace(before, after, 1)
            new.writestr(name, text)
    assert oi.ingest("t.xlsx").row_ids.tolist() == ["_x000D_", "a\rb"]
