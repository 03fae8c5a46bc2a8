import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from tools import _synthetic, generate
from tools._synthetic import ratings


def gathered(*size, **keywords):
    return tuple(map(np.concatenate, zip(*ratings(*size, **keywords), strict=True)))


@settings(max_examples=60)
@given(st.integers(1, 60), st.integers(1, 60), st.floats(0, 1), st.sampled_from([7, 10**6]))
def test_any_size_gives_exactly_that_many_distinct_cells(height, width, density, batch):
    entries = max(round(density * height * width), 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_synthetic, "_BATCH_ENTRIES", batch)
        rows, cols, stars = gathered(height, width, entries)
    assert len(np.unique(np.ravel_multi_index((rows, cols), (height, width)))) == entries
    assert len(stars) == entries
    assert set(stars) <= {1, 2, 3, 4, 5}
    assert entries < height or len(set(rows)) == height


def test_the_seed_settles_the_ratings():
    first, again, other = (np.array(gathered(50, 40, 500, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_counts_are_skewed_on_both_sides():
    rows, cols, _ = gathered(2000, 1000, 100_000)
    for counts in (np.bincount(rows), np.bincount(cols)):
        assert counts.max() > 10 * np.median(counts)


def test_a_decaying_spectrum_stands_above_the_noise():
    rows, cols, stars = gathered(300, 300, 90_000)
    matrix = np.zeros((300, 300))
    matrix[rows, cols] = stars
    matrix -= matrix.mean(axis=0)
    d = np.linalg.svd(matrix - matrix.mean(axis=1, keepdims=True), compute_uv=False)
    assert d[0] > 1.5 * d[4] > 1.5 * 1.2 * d[40] > 0


def test_the_first_batch_of_a_huge_matrix_is_small():
    rows, _, _ = next(ratings(5_000_000, 1000, 10**9))
    assert len(rows) <= 10**6


@pytest.mark.parametrize("size", [(2, 2, 5), (0, 3, 1), (3, 3, 0)])
def test_an_impossible_size_is_refused(size):
    with pytest.raises(oi.OocImputeError, match="do not fit"):
        next(ratings(*size))


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("layout", generate.LAYOUTS)
def test_every_layout_holds_the_generated_matrix(tmp_path, monkeypatch, layout, shuffle):
    monkeypatch.setattr(generate, "_PILE_ENTRIES", 100)
    generate.write(tmp_path / "ratings.txt", 60, 40, 900, layout=layout, shuffle=shuffle)
    assert [path.name for path in tmp_path.iterdir()] == ["ratings.txt"]
    store = oi.ingest(tmp_path / "ratings.txt")
    found = store.to_scipy().tocoo()
    rows, cols = (
        [int(str(name).rpartition("-")[2]) for name in ids[numbers]]
        for ids, numbers in zip((store.row_ids, store.col_ids), found.coords, strict=True)
    )
    expected = zip(*gathered(60, 40, 900), strict=True)
    assert sorted(zip(rows, cols, found.data, strict=True)) == sorted(expected)


def test_shuffled_lines_are_in_no_order(tmp_path, monkeypatch):
    monkeypatch.setattr(generate, "_PILE_ENTRIES", 500)
    generate.write(tmp_path / "ratings.csv", 200, 50, 2000, shuffle=True)
    rows = np.loadtxt(tmp_path / "ratings.csv", delimiter=",", skiprows=1)[:, 0]
    assert abs(np.corrcoef(rows, np.arange(2000))[0, 1]) < 0.1
    assert 0.4 < np.mean(np.diff(rows) > 0) < 0.6


def test_a_shop_has_mostly_single_ratings_and_no_repeats(tmp_path):
    generate.write(tmp_path / "shop.csv", 20_000, 2_000, None, shuffle=True)
    rows, cols, _ = np.loadtxt(tmp_path / "shop.csv", int, delimiter=",", skiprows=1, unpack=True)
    assert len(np.unique(rows * 2_000 + cols)) == len(rows)
    assert np.mean(np.bincount(rows) == 1) == pytest.approx(0.75, abs=0.02)
