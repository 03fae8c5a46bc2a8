"""Tables of facts about rows or columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from oocimpute._base.errors import DataError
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


def test_the_public_list_of_films(data_dir):
    path = data_dir / "ml-latest-small/movies.csv"
    ids, columns = collected(path)
    expected = pd.read_csv(path)
    assert ids == expected["movieId"].tolist()
    assert columns["genres"] == expected["genres"].tolist()
