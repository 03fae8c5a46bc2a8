import pickle

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._base.errors import DamageError
from oocimpute._disk import Location, commit
from oocimpute._store import layout


def holed(shape):
    rng = np.random.default_rng(0)
    matrix = np.where(rng.random(shape) < 0.5, rng.integers(5, size=shape), np.nan)
    matrix[2] = matrix[:, 3] = np.nan
    return matrix


@pytest.fixture(params=[(14, 6), (6, 14)], ids=["tall", "wide"])
def matrix(request, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 4)
    return holed(request.param)


@given(
    counts=st.lists(st.integers(1, 30), min_size=1, max_size=60),
    rows=st.integers(1, 20),
    entries=st.integers(1, 200),
)
def test_cuts_respect_both_limits(counts, rows, entries):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "MAX_BLOCK_ROWS", rows)
        patch.setattr(layout, "MAX_BLOCK_ENTRIES", entries)
        bounds = layout.cut(np.array(counts), 10**6)
    heights = np.diff(bounds)
    assert (bounds[0], bounds[-1]) == (0, len(counts))
    assert 1 <= heights.min() <= heights.max() <= rows
    assert np.all((np.add.reduceat(counts, bounds[:-1]) <= entries) | (heights == 1))


@pytest.mark.parametrize(
    ("n_rows", "each", "n_blocks"),
    [(700, 100, 1), (1000, 100, 2), (2000, 100, 4), (6000, 170, 8), (480_000, 208, 96)],
)
def test_blocks_are_even(n_rows, each, n_blocks):
    heights = np.diff(layout.cut(np.full(n_rows, each), 10**6))
    assert len(heights) == n_blocks
    assert np.ptp(heights) <= 1


@pytest.mark.parametrize("compress", [False, True])
def test_both_orders_hold_the_matrix(matrix, compress):
    store = oi.ingest(matrix, compress=compress)
    axes, blocks = store.__wrapped__.axes, pickle.loads(pickle.dumps(store.__wrapped__.blocks))
    assert axes.transposed == (matrix.shape == (6, 14))
    expected = (matrix.T if axes.transposed else matrix)[np.ix_(axes.long_index, axes.short_index)]
    assert len(blocks) == 4
    for block in range(len(blocks)):
        blocks.prefetch(block)
        part = expected[blocks.bounds[block] : blocks.bounds[block + 1]]
        for sparse, dense in [(blocks.by_long(block), part), (blocks.by_short(block), part.T)]:
            lines, indices = np.nonzero(~np.isnan(dense))
            listed = np.arange(len(dense)) if sparse.lines is None else sparse.lines
            np.testing.assert_array_equal(np.repeat(listed, np.diff(sparse.indptr)), lines)
            np.testing.assert_array_equal(sparse.indices, indices)
            np.testing.assert_array_equal(sparse.values, dense[lines, indices])
            assert blocks.sizes[block] == len(lines)
            assert not any(array.flags.writeable for array in sparse[1:4])


def test_entries_come_back_in_the_users_orientation(matrix):
    store, rebuilt = oi.ingest(matrix), np.full(matrix.shape, np.nan)
    for rows, cols, values in store.__wrapped__.entries():
        rebuilt[rows, cols] = values
    np.testing.assert_array_equal(rebuilt, matrix)
    assert store.to_scipy().nnz == store.nnz == np.count_nonzero(~np.isnan(matrix))
    np.testing.assert_array_equal(store.to_scipy().toarray(), np.nan_to_num(matrix))

    asked = [5, 2, -1, 0, 5]
    indptr, cols = store.__wrapped__.observed(np.array(asked))
    expected = [[] if row < 0 else np.flatnonzero(~np.isnan(matrix[row])).tolist() for row in asked]
    assert [part.tolist() for part in np.split(cols, indptr[1:-1])] == expected


def test_a_store_shows_itself(tmp_path):
    store = oi.ingest(np.ones((1200, 2)), tmp_path / "a&b")
    assert "1,200 x 2, 2,400 entries" in repr(store)
    assert "a&amp;b" in store._repr_html_()


@pytest.mark.parametrize("compress", [False, True])
def test_plain_zarr_reads_a_store_as_documented(tmp_path, monkeypatch, compress):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 2)
    triples = [("zoë", 10, 1.0), ("al", 30, 0.0), ("al", 70, 3.0), ("zoë", 50, 4.0)]
    oi.ingest([tuple(map(np.array, zip(*triples, strict=True)))], tmp_path, compress=compress)

    root = zarr.open_group(tmp_path, mode="r")
    arrays, axes = root[root.attrs["oocimpute"]["generation"]], root.attrs["axes"]

    def ids(side):
        offsets, utf8 = arrays[side]["offsets"][:], arrays[side]["utf8"][:]
        return [part.tobytes().decode() for part in np.split(utf8, offsets[1:-1])]

    assert (axes["transposed"], axes["cols"]["ids"], root.attrs["nnz"]) == (True, "integers", 4)
    found = set()
    for block, first in enumerate(arrays["bounds"][:-1]):
        part = arrays[f"blocks/{block}/by_long"]
        lengths = np.diff(part["indptr"][:])
        long = first + np.repeat(np.arange(len(lengths)), lengths)
        for i, j, value in zip(long, part["indices"][:], part["values"][:], strict=True):
            found.add((ids("rows")[j], int(ids("cols")[i]), value))
    assert found == set(triples)


def flip(path, other):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


FAULTS = {
    "flipped": flip,
    "truncated": lambda path, other: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path, other: path.write_bytes(b""),
    "missing": lambda path, other: path.unlink(),
    "swapped": lambda path, other: path.write_bytes(other.read_bytes()),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(("share", "chunk"), [(2, "by_long/values/c/0"), (0.25, "cells/c/0/0")])
def test_damage_names_the_block_even_after_a_first_use(
    tmp_path, fault, compress, share, chunk, monkeypatch
):
    monkeypatch.setattr(layout, "DENSE_SHARE", share)
    store = oi.ingest(np.random.default_rng(0).random((400, 200)), tmp_path, compress=compress)
    store.to_scipy()
    FAULTS[fault](*(next(tmp_path.glob(f"*/blocks/{b}/{chunk}")) for b in (1, 0)))
    for use in (store.to_scipy, store.__wrapped__.verify, oi.open_store(tmp_path).to_scipy):
        with pytest.raises(DamageError, match="block 1 of"):
            use()


@pytest.mark.parametrize("fault", ["flipped", "truncated", "missing"])
def test_verify_covers_every_file(tmp_path, fault):
    oi.ingest([(np.array(["a", "b"]), np.array([1, 5]), np.ones(2))], tmp_path)
    for path in filter(lambda path: path.is_file(), list(tmp_path.glob("*/**/*"))):
        content = path.read_bytes()
        FAULTS[fault](path, None)
        with pytest.raises(DamageError, match=path.parent.name):
            oi.open_store(tmp_path).__wrapped__.verify()
        path.write_bytes(content)
    oi.open_store(tmp_path).__wrapped__.verify()


def forge(path, changes, attrs):
    group = oi.ingest(np.ones((3, 2))).__wrapped__.group
    with commit(Location.of(path), "store", durable=False) as draft:
        draft.attrs.update(group.attrs | attrs)
        for name in group._arrays:
            draft.write(name, changes.get(name, np.asarray)(group.read(name)))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("by_long/indices", lambda a: a + 1),
        ("by_long/indices", lambda a: a[1:]),
        ("by_long/indices", lambda a: a.astype(np.int16)),
        ("by_long/indptr", lambda a: a * 2),
        ("by_long/indptr", lambda a: a[[0, 2, 1, 3]]),
        ("by_long/values", lambda a: a * np.nan),
        ("by_short/indices", lambda a: a + 1),
        ("by_short/lines", lambda a: a + 1),
        ("by_short/lines", lambda a: a[::-1]),
    ],
)
def test_bad_indices_under_good_checksums_never_reach_a_kernel(tmp_path, name, change):
    forge(tmp_path, {f"blocks/0/{name}": change}, {})
    blocks = oi.open_store(tmp_path).__wrapped__.blocks
    with pytest.raises(DamageError, match=f"block 0 .*{name}"):
        getattr(blocks, name.partition("/")[0])(0)


@pytest.mark.parametrize("attrs", [{"n_short": 3}, {"dtype": "object"}, {"axes": []}, {"stats": 1}])
def test_senseless_attributes_under_a_good_checksum_are_damage(tmp_path, attrs):
    forge(tmp_path, {}, attrs)
    with pytest.raises(DamageError, match="malformed"):
        oi.open_store(tmp_path)
