"""Tables of facts about rows or columns."""

import json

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


def test_row_numbers_before_the_ids(tmp_path):
    films, path = FILMS.rename(columns={"film": "item_id"}), tmp_path / "films.csv"
    expected = collected(films)
    for table in films, films.set_axis([4, 9, 2]), films[["year", "item_id", "genres", "zip"]]:
        table.to_csv(path)
        assert collected(path) == collected(pd.read_csv(path, dtype={"zip": str})) == expected
    assert collected(films.reset_index()) == expected


def test_an_unnamed_index_of_real_ids_stays(tmp_path):
    (tmp_path / "films.csv").write_text(",studio_id,year\n30,1,1990\n7,2,1991\n12,3,1990\n")
    assert collected(tmp_path / "films.csv")[0] == [30, 7, 12]


TAGS = [["jazz", "t1"], ["jazz", "new wave"], ["rock"], ["t1", "rock"], []]
SPELLINGS = {
    "typed": list,
    "python": str,
    "tuple": lambda tags: str(tuple(tags)),
    "numpy": lambda tags: str(np.array(tags)),
    "json": json.dumps,
    "objects": lambda tags: str([{"id": 7, "name": tag} for tag in tags]),
    "postgres": lambda tags: "{" + ",".join(tags) + "}",
    "semicolons": ";".join,
    "commas": ", ".join,
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_lists_in_any_spelling(tmp_path, spell):
    table = pd.DataFrame({"id": range(5), "kind": list(map(spell, TAGS))})
    table.to_csv(tmp_path / "tags.csv", index=False)
    expected = {"kind": ["|".join(tags) or None for tags in TAGS]}
    assert collected(table)[1] == collected(tmp_path / "tags.csv")[1] == expected


def test_recbole_sequences(tmp_path):
    lines = "item_id:token\tclass:token_seq\tv:float_seq\n1\tjazz t1\t0.5 1\n2\trock\t2 3\n"
    (tmp_path / "x.item").write_text(lines)
    expected = {"class:token_seq": ["jazz|t1", "rock"]}
    expected |= {"v:float_seq[0]": [0.5, 2], "v:float_seq[1]": [1, 3]}
    assert collected(tmp_path / "x.item") == ([1, 2], expected)


def test_what_only_looks_like_a_list():
    columns = {
        "title": ["Matrix, The", "Heat", "Birds, The", "Up", "(500) Days"],
        "gross": ["$1,000", "$2,000", "$1,500", "$2,500", "(none)"],
    }
    assert collected(pd.DataFrame(columns))[1] == columns


def test_a_null_in_a_list_leaves_the_other_members():
    for tags in [["a", None, "b"], None], ["['a', None, 'b']", ""], ['["a", null, "b"]', "null"]:
        assert collected(pd.DataFrame({"tags": tags}))[1] == {"tags": ["a||b", None]}


@pytest.mark.parametrize("spell", [list, np.array, str, lambda one: str(np.array(one, float))])
def test_a_list_of_floats_is_a_vector(spell):
    vectors = [spell(one) for one in ([0.5, -1.0], [2.0, 1e-7], [np.nan, 3.0])]
    table = pd.DataFrame({"v": [*vectors, None]})
    assert collected(table)[1] == {"v[0]": [0.5, 2, None, None], "v[1]": [-1, 1e-7, 3, None]}
    with pytest.raises(DataError, match="row 12, field 'v': it is not a list of 2 numbers"):
        collected(pd.DataFrame({"v": [*vectors * 4, spell([1.5, 2.5, 3.5])]}))
