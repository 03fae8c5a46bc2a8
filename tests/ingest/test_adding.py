"""A store as a source, and pairs that have no values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._base.errors import DataError
from oocimpute._ingest import store_of
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import T, entries, put

pytestmark = pytest.mark.filterwarnings("ignore:.*duplicate")

IDS = st.sampled_from([range(6), [3, -1, 10**12], ["7", "007", "é", "=a"], [1, 2, "x"]])
TRIPLES = st.tuples(IDS, IDS).flatmap(
    lambda ids: st.lists(
        st.tuples(*map(st.sampled_from, ids), st.integers(0, 5)), min_size=1, max_size=12
    )
)


def batch(triples):
    return tuple(map(list, zip(*triples, strict=True)))


@settings(max_examples=15)
@given(old=TRIPLES, new=TRIPLES, duplicates=st.sampled_from(["last", "first"]))
def test_adding_gives_what_one_ingest_gives(old, new, duplicates):
    store = oi.ingest(batch(old), duplicates=duplicates)
    added = oi.ingest([store, batch(new)], duplicates=duplicates)
    ordered = (old + new)[:: 1 if duplicates == "last" else -1]
    expected = {(str(i), str(j)): x for i, j, x in ordered}
    assert {(str(i), str(j)): x for (i, j), x in entries(added).items()} == expected
    whole = oi.ingest(batch(old + new), duplicates=duplicates)
    assert added.__wrapped__.fingerprint == whole.__wrapped__.fingerprint


def test_a_store_is_added_to_in_place_by_its_own_fields(cli):  # noqa: F811
    put("old.csv", "wine;rater;points / 1;7;5 / 2;7;? / 2;8;3")
    cli("ingest old.csv -o store --row rater --col wine --missing ?")
    put("new.csv", "rater,points,wine / 8,1,2 / 9,?,1 / 9,4,3")
    cli("ingest store new.csv -o store --overwrite")
    assert entries(oi.open_store("store")) == {(7, 1): 5, (8, 2): 1, (9, 3): 4}
    cli(f"ingest store {put('bad.csv', 'rater,points,wine / 8,x,2')} -o store --overwrite", 1)
    assert oi.open_store("store").nnz == 3


def test_a_store_keeps_its_precision_and_its_empty_lines():
    store = oi.ingest(np.vstack([T / 3, np.full(3, np.nan)]))
    added = oi.ingest([store, ([0], [7], [0.1])])
    assert added.row_ids.tolist() == [0, 1, 2, 3, 4] and added.col_ids.tolist() == [0, 1, 2, 7]
    assert entries(added) == entries(store) | {(0, 7): 0.1}


def test_later_stores_win():
    first, second = (oi.ingest((["a", name], [1, 1], [x, x])) for name, x in (("b", 1), ("c", 2)))
    assert entries(oi.ingest([first, second])) == {("a", 1): 2, ("b", 1): 1, ("c", 1): 2}
    assert entries(oi.ingest([second, first]))["a", 1] == 1


PAIRS = pd.DataFrame({"user": ["a", "b", "a", "a"], "item": [1, 1, 2, 1]})
WRITERS = {
    "csv": lambda: PAIRS.to_csv(index=False).encode(),
    "no header": lambda: PAIRS.to_csv(index=False, header=False, sep="\t").encode(),
    "timestamps": lambda: PAIRS.assign(timestamp=range(10**9, 10**9 + 4)).to_csv().encode(),
    "parquet": PAIRS.to_parquet,
    "json": lambda: PAIRS.to_json(orient="records", lines=True).encode(),
    "frame": lambda: PAIRS,
    "arrays": lambda: (PAIRS["user"].to_numpy(), PAIRS["item"].to_numpy()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_bare_pairs_are_counted(tmp_path, write):
    if isinstance(source := write(), bytes):
        (tmp_path / "pairs").write_bytes(source)
        source = tmp_path / "pairs"
    assert entries(store_of(source, bare_pairs=True)) == {("a", 1): 2, ("a", 2): 1, ("b", 1): 1}
    assert entries(oi.ingest(source)) == {("a", 1): 2, ("a", 2): 1, ("b", 1): 1}
    with pytest.raises(oi.OocImputeError):
        oi.fit(source)


def test_values_are_not_summed_where_pairs_are_allowed():
    rated = PAIRS.assign(rating=[5, 4, 3, 2])
    assert entries(store_of(rated, bare_pairs=True))["a", 1] == 2
    with pytest.raises(DataError, match="fit_ranking"):
        oi.fit(PAIRS)
