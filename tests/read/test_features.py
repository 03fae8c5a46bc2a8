"""Tables of facts about rows or columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from oocimpute._base.errors import DataError, OocImputeWarning
from oocimpute._read import read_features

FILMS = pd.DataFrame(
    {
        "film": [3, 1, 20],
        "genres": ["Comedy|Drama", None, "War"],
        "year": [1995, np.nan, 2001],
        "zip": ["02134", "10001", "02134"],
    }
)


def collected(table):
    parts = list(read_features(table))
    columns = pa.Table.from_batches([part.columns for part in parts]).to_pydict()
    return np.concatenate([part.ids for part in parts]).tolist(), columns


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx", "parquet", "pandas", "polars"])
def test_every_container_gives_the_same_features(tmp_path, kind):
    table, indexed = tmp_path / f"films.{kind}", FILMS.set_index("film")
    if kind in ("csv", "tsv"):
        indexed.to_csv(table, sep="," if kind == "csv" else "\t")
    elif kind in ("xlsx", "parquet"):
        (indexed.to_excel if kind == "xlsx" else indexed.to_parquet)(table)
    else:
        table = indexed if kind == "pandas" else pl.from_pandas(FILMS)
    assert collected(table) == (
        [3, 1, 20],
        {
            "genres": ["Comedy|Drama", None, "War"],
            "year": [1995, None, 2001],
            "zip": ["02134", "10001", "02134"],
        },
    )


def test_a_word_among_numbers_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("user,age\n1,30\n2,?\n3,41\n")
    with pytest.raises(DataError, match=r"line 3.*'age'.*missing='\?'"):
        collected(tmp_path / "a.csv")


@pytest.mark.parametrize("head", [",Facts,Facts\nfilm,genre,price", "film,genre,price\n,,EUR"])
def test_a_header_of_two_lines(tmp_path, head):
    (tmp_path / "a.csv").write_text(f"{head}\n3,War,1.5\n1,Drama,2\n")
    assert collected(tmp_path / "a.csv") == ([3, 1], {"genre": ["War", "Drama"], "price": [1.5, 2]})


@pytest.mark.parametrize(
    ("lines", "doubt"),
    [
        ("a;$12.5\nb;$3", "amounts"),
        ("a;12,5\nb;1.250,75", "'1.250,75'"),
        ("a;1\nb;2\nc;about 3", "'about 3'"),
        ("a;13/01/2020\nb;02/11/2021", "dates"),
        ("a;13 Jan 2020\nb;2 Nov 2021", "dates"),
        ("a;1\nb;2\nTotal;3", "'Total'"),
    ],
)
def test_what_may_be_misread_draws_a_warning(tmp_path, lines, doubt):
    (tmp_path / "a.csv").write_text(f"item;fact\n{lines}\n")
    with pytest.warns(OocImputeWarning, match=doubt):
        collected(tmp_path / "a.csv")


def test_the_public_list_of_films(data_dir):
    path = data_dir / "ml-latest-small/movies.csv"
    ids, columns = collected(path)
    expected = pd.read_csv(path)
    assert ids == expected["movieId"].tolist()
    assert columns["genres"] == expected["genres"].tolist()
