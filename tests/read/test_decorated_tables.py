"""A random table, decorated as people do, is read back or refused: never read as another."""

import csv
import gzip
import io
import random
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import oocimpute as oi
from oocimpute._base.errors import DataError

TITLES = [
    [["Table 3. Results by group"]],
    [["Annual report"], []],
    [["Logger", "North mast"], ["Interval", 10], ["Gain", 2.5], []],
    [["# made by a script"], ["Exported", "today"]],
]
NOTES = [
    [["Source: own survey"]],
    [[], ["Figures for the last year are provisional"]],
    [[], [], ["* estimated"], ["Note:", "rounded"]],
    [[], []],
]
LABELS = [
    lambda n: [f"S{at + 1:02}" for at in range(n)],
    lambda n: ["Chad", "New Zealand", "Peru", "Côte d'Ivoire", "Fiji", "Korea, Rep.", "Oman"][:n],
    lambda n: ["CD3", "% live", "% dead", "CD8", "# cells", "=1+1", "IL-2"][:n],
    lambda n: [7001 + at for at in range(n)],
    lambda n: [f"2024-01-{at + 1:02}" for at in range(n)],
]
NAMES = [
    lambda n: ["temp", "wind", "rain", "pH", "x"][:n],
    lambda n: [f"TPM_{at}" for at in range(n)],
    lambda n: [2023, 2020, 2021, 2010, 1995][:n],
    lambda n: [450, 520.5, 610, 700, 810][:n],
]


class Table(NamedTuple):
    corner: str
    names: list
    labels: list | None
    cells: list  # None for a hole
    remarks: bool
    keywords: dict

    def entries(self):
        labels = self.labels or range(len(self.cells))
        lines = zip(labels, self.cells, strict=True)
        cells = ((i, j, x) for i, row in lines for j, x in zip(self.names, row, strict=True))
        return [(str(i), str(j), x) for i, j, x in cells if x is not None]


def random_table(chance):
    height, width = chance.randint(3, 7), chance.randint(2, 5)
    step = chance.choice([1, 0.25])
    cells = [[chance.randint(-4, 40) * step for _ in range(width)] for _ in range(height)]
    for row in cells:
        for at in chance.sample(range(width), chance.randrange(width)):
            row[at] = None if chance.random() < 0.5 else row[at]
    labels = chance.choice(LABELS)(height) if chance.random() < 0.8 else None
    names = chance.choice(NAMES)(width)
    remarks = labels is not None and chance.random() < 0.3
    keywords = {"skip_cols": "remark"} if remarks else {}
    if names[0] == "TPM_0" and remarks:
        keywords = {"keep_cols": "TPM_*"}
    corner = chance.choice(["", "name", "Patient", "site", "Gruppe"])
    return Table(corner, names, labels, cells, remarks, keywords)


def decorated(table, chance):
    """The lines of a sheet, and the keywords that they need."""
    hole = chance.choice(["", "NA", "..", "n.d."])

    def line(label, cells, remark):
        return [label] * bool(table.labels) + [remark] * table.remarks + cells

    head = [line(table.corner, table.names, "remark")]
    if chance.random() < 0.3:
        head.append(line("", ["mm", "kg", "m/s", "%", "mm"][: len(table.names)], ""))
    body = [
        line(label, [hole if x is None else x for x in row], "seen, twice")
        for label, row in zip(table.labels or table.cells, table.cells, strict=True)
    ]
    above, below = (chance.choice([[], [], *kinds]) for kinds in (TITLES, NOTES))
    if len(head[0]) == 2 and above == TITLES[2]:
        above = []  # Those settings are themselves a table of two columns.
    return [*above, *head, *body, *below], table.keywords | {"missing": [hole]}


def as_text(table, chance):
    lines, keywords = decorated(table, chance)
    delimiter, text = chance.choice(",;\t"), io.StringIO()
    width = max(map(len, lines)) * chance.randrange(2)
    writer = csv.writer(text, delimiter=delimiter, lineterminator=chance.choice(["\n", "\r\n"]))
    writer.writerows(line + [""] * (width - len(line)) for line in lines)
    data = text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return chance.choice([bytes, gzip.compress])(data), keywords


def as_workbook(table, chance):
    lines, keywords = decorated(table, chance)
    book, file, left = openpyxl.Workbook(), io.BytesIO(), chance.randint(1, 2)
    for row, line in enumerate(lines, chance.randint(1, 3)):
        for column, item in enumerate(line, left):
            cell = book.active.cell(row, column, None if item == "" else item)
            cell.data_type = "s" if cell.data_type == "f" else cell.data_type
    book.save(file)
    return file.getvalue(), keywords


def as_frame(table, chance):
    frame = pd.DataFrame(np.array(table.cells, float), columns=list(map(str, table.names)))
    frame = frame.convert_dtypes() if chance.random() < 0.5 else frame
    if table.remarks:
        frame.insert(0, "remark", "seen")
    if table.labels:
        frame.insert(0, table.corner or "id", table.labels)
    kind = chance.choice(["pandas", "parquet", "polars"])
    if kind == "polars":
        return pl.from_pandas(frame), table.keywords
    if table.labels and chance.random() < 0.5:
        frame = frame.set_index(frame.columns[0])
    return frame.to_parquet() if kind == "parquet" else frame, table.keywords


def check(read, container, seed):
    """Whether the table was read as it stood; if not, the keyword in the refusal does it."""
    chance = random.Random(seed)
    table = random_table(chance)
    data, keywords = container(table, chance)
    keywords = keywords | {"format": "wide", "chunk": chance.choice([None, 30])}
    try:
        result, is_read = read(data, **keywords), True
    except DataError as refusal:
        assert refusal.values.get("header") is True, refusal
        result, is_read = read(data, header=True, **keywords), False
    assert sorted(result.entries) == sorted(table.entries())
    assert len(result.source.row_ids) == len(table.cells)
    assert len(result.source.col_ids) == len(table.names)
    return is_read


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@pytest.mark.parametrize("container", [as_text, as_workbook, as_frame])
@settings(max_examples=120)
@given(seed=st.integers(0, 2**32))
def test_a_decorated_table_comes_back(read, container, seed):
    check(read, container, seed)


def as_entries(table, chance, folder):
    """A line for each cell, with its fields in any order and others among them."""
    frame = pd.DataFrame(table.entries(), columns=["userId", "itemId", "rating"])
    if chance.random() < 0.5:
        frame["timestamp"] = 1_500_000_000 + 60 * frame.index
    if chance.random() < 0.5:
        frame["comment"] = 'seen, "twice"'
    frame = frame[chance.sample(list(frame), frame.shape[1])]
    kind = chance.choice(["csv", "json", "parquet", "folders", "zip", "store"])
    if kind == "folders":
        frame.to_parquet(folder, partition_cols=[chance.choice(["userId", "itemId"])])
    elif kind == "zip":
        frame.to_csv(folder := folder / "a.zip", sep=chance.choice(",;\t"))
    elif kind == "store":
        oi.ingest(frame, folder)
    elif kind == "json":
        return frame.to_json(orient="records", lines=True).encode(), {}
    else:
        return frame.to_parquet() if kind == "parquet" else frame.to_csv(index=False).encode(), {}
    return folder, {}


def as_matrix(table, chance, folder):
    """By position, with any of the ways to mark a hole."""
    cells, kind = np.array(table.cells, float), chance.choice(["npy", "zarr", "masked", "npz"])
    marked, file = np.nan_to_num(cells, nan=-999), io.BytesIO()
    if kind == "masked":
        return np.ma.masked_equal(marked, -999), {}
    if kind == "zarr":
        attributes = {"scale_factor": 0.25, chance.choice(["_FillValue", "missing_value"]): -3996}
        zarr.create_array(folder, data=np.int16(4 * marked), attributes=attributes, chunks=(2, 3))
        return folder, {}
    if kind == "npy":
        np.save(file, chance.choice([cells, marked, np.asfortranarray(marked)]))
    else:
        seen = ~np.isnan(cells)
        sparse.save_npz(file, sparse.coo_array((cells[seen], seen.nonzero()), shape=cells.shape))
    return file.getvalue(), {"missing": -999}


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@pytest.mark.parametrize("container", [as_entries, as_matrix])
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32))
def test_its_entries_come_back_from_other_containers(read, tmp_path_factory, container, seed):
    chance = random.Random(seed)
    table = random_table(chance)
    if container is as_matrix:
        table = table._replace(labels=None, names=range(len(table.names)))
    data, keywords = container(table, chance, tmp_path_factory.mktemp("table"))
    assert sorted(read(data, **keywords).entries) == sorted(table.entries())
