"""Weights and times, from each reader to the blocks and out again."""

import json
import threading
from datetime import UTC, date, datetime

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute import DataError
from oocimpute._read.batches import limits
from oocimpute._store import layout
from tests.cli.conftest import cli  # noqa: F401

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*duplicate"),
    pytest.mark.usefixtures("in_a_folder"),
]

LOG = pd.DataFrame(
    {
        "ts": pd.to_datetime([0, 86_400, 90_000, 30], unit="s") + pd.Timedelta(days=20_000),
        "user": ["ann", "ann", "bo", "cy"],
        "w": [0.5, 2, 0, 1.25],
        "item": [1, 2, 1, 2],
        "rating": [5, 3, 4, 1],
    }
)
DAY = 20_000 * 86_400
STORED = {
    ("ann", 1): (5, 0.5, DAY),
    ("ann", 2): (3, 2, DAY + 86_400),
    ("cy", 2): (1, 1.25, DAY + 30),
}
NAMES = {"weight": "w", "time": "ts"}


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def whole(store):
    """{(row, col): (value, weight, time)}, without what the store lacks."""
    found = {}
    for rows, cols, *numbers in store.__wrapped__.whole_entries():
        pairs = zip(store.row_ids[rows].tolist(), store.col_ids[cols].tolist(), strict=True)
        columns = (one.tolist() for one in numbers if one is not None)
        found |= dict(zip(pairs, zip(*columns, strict=True), strict=True))
    return found


def saved(write, name="log"):
    write(name)
    return name


def text(lines, name="log.csv"):
    with open(name, "w") as file:  # noqa: PTH123
        file.write(lines.replace(" / ", "\n") + "\n")
    return name


SOURCES = {
    "frame": lambda: LOG,
    "arrow": lambda: pa.table(LOG),
    "frames": lambda: iter([LOG[:2], LOG[2:]]),
    "csv": lambda: saved(LOG.to_csv),
    "decimal commas": lambda: saved(lambda name: LOG.to_csv(name, sep=";", decimal=",")),
    "comments": lambda: text(LOG.to_csv(index=False).replace("\n", "\n\n# more\n")),
    "parquet": lambda: saved(LOG.to_parquet),
    "json": lambda: text(LOG.to_json(orient="records", lines=True, date_format="iso")),
    "workbook": lambda: saved(LOG.to_excel, "log.xlsx"),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_every_reader_carries_them(source):
    store = oi.ingest(source(), **NAMES)
    assert whole(store) == STORED
    assert store.__wrapped__.stats == (3, 1, 5, 35, 3.75)


def test_positions_name_them_too():
    ordered = LOG[["user", "item", "rating", "w", "ts"]]
    bare = saved(lambda name: ordered.to_csv(name, header=False, index=False))
    columns = tuple(ordered[name].to_numpy() for name in ordered)
    for source in bare, columns, iter([columns]), list(ordered.itertuples(index=False, name=None)):
        assert whole(oi.ingest(source, weight=3, time=4)) == STORED


def test_the_date_of_a_netflix_rating():
    store = oi.ingest(text("1: / 7,3,1970-01-02 / 2: / 7,4,1970-01-03"), time="date")
    assert whole(store) == {(7, 1): (3, 86_400), (7, 2): (4, 2 * 86_400)}


MOMENT = datetime(2021, 4, 7, 10, 51, 9, 250_000, UTC)


@pytest.mark.parametrize(
    ("time", "seconds"),
    [
        ("2021-04-07T10:51:09.25Z", MOMENT.timestamp()),
        ("2021-04-07 12:51:09.250+02:00", MOMENT.timestamp()),
        ("2021-04-07 05:21:09.250000000-0530", MOMENT.timestamp()),
        ("2021-04-07 10:51:09.25 UTC", MOMENT.timestamp()),
        ("2021/4/7 10:51", MOMENT.timestamp() - 9.25),
        ("1969-12-31", -86_400),
        (date(1970, 1, 3), 2 * 86_400),
        (MOMENT, MOMENT.timestamp()),
        (pd.Timestamp(MOMENT).tz_convert("Asia/Tokyo"), MOMENT.timestamp()),
        (pd.Timedelta(minutes=2), 120),
        (1_600_000_000_123, 1_600_000_000_123),
        ("-2.5", -2.5),
    ],
)
def test_times_in_any_form(time, seconds):
    frame = pd.DataFrame({"user": [1], "item": [2], "rating": [3], "t": [time]})
    assert whole(oi.ingest(frame, time="t")) == {(1, 2): (3, seconds)}


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("-1,2021-01-01", "'w': the weight is negative"),
        ("inf,2021-01-01", "'w': the weight is infinite"),
        (",2021-01-01", "'w': the weight is missing"),
        ("1e-60,2021-01-01", "'w': the weight 1e-60 is beyond float32"),
        ("some,2021-01-01", "'w': 'some' cannot be read as a weight"),
        ("1,", "'ts': the time is missing"),
        ("1,2021-02-30", "'ts': '2021-02-30' cannot be read as a time"),
        ("1,01/02/2021", "'ts': '01/02/2021' cannot be read as a time"),
        ("1,2021", "'ts': '2021' cannot be read as a time"),
    ],
)
def test_bad_lines(line, fault):
    good = "1,1,5,1,2021-01-01 / 1,2,5,1,2021-01-02 / 1,3,,, / 1,4,5,0,"
    name = text(f"user,item,rating,w,ts / {good} / 2,1,5,{line}")
    with pytest.raises(DataError, match=f"line 6, field {fault}"):
        oi.ingest(name, **NAMES)
    with pytest.warns(oi.OocImputeWarning, match="skipped 1 bad line"):
        assert list(whole(oi.ingest(name, on_bad="skip", **NAMES))) == [(1, 1), (1, 2)]


def merged(lines, rule):
    values, weights, times = zip(*lines, strict=True)
    value, weight = {
        "first": (values[0], weights[0]),
        "last": (values[-1], weights[-1]),
        "mean": (np.average(values, weights=weights), sum(weights)),
        "sum": (sum(values), max(weights)),
    }[rule]
    return value, weight, max(times)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 99),
    shape=st.sampled_from([(1, 3), (9, 4), (3, 20)]),
    rule=st.sampled_from(["first", "last", "mean", "sum"]),
    dtype=st.sampled_from(["float32", "float64"]),
    limit=st.sampled_from([4, 1000]),
)
def test_repeats_at_once_and_by_adding(seed, shape, rule, dtype, limit):
    draw = np.random.default_rng(seed).integers
    log = pd.DataFrame(
        {"user": draw(shape[0], size=40), "item": draw(shape[1], size=40)}
        | {"rating": draw(-3, 6, 40), "w": draw(1, 5, 40) / 2, "ts": draw(10**12, size=40)}
    )
    expected = {
        pair: merged(lines[["rating", "w", "ts"]].to_numpy(), rule)
        for pair, lines in log.groupby(["user", "item"])
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "MAX_BLOCK_ENTRIES", limit)
        store = oi.ingest(log, duplicates=rule, dtype=dtype, **NAMES)
        first = oi.ingest(log[:25], duplicates=rule, dtype=dtype, **NAMES)
        added = oi.ingest([first, log[25:]], duplicates=rule)
    for found in whole(store), whole(added):
        assert found.keys() == expected.keys()
        np.testing.assert_allclose(list(map(found.get, expected)), [*expected.values()], 1e-6, 1e-6)
    blocks = store.__wrapped__.blocks
    for number in range(len(blocks)):
        long, short = blocks.by_long(number), blocks.by_short(number)
        turned = long.weights[np.argsort(long.indices, kind="stable")]
        assert (short.weights.tolist(), short.times) == (turned.tolist(), None)


def test_whole_weights_give_the_mean_of_repeated_lines():
    log = LOG.assign(user="ann", w=[1, 2, 3, 4])
    repeated = log.loc[log.index.repeat(log["w"])].assign(w=1)
    stores = (oi.ingest(one, duplicates="mean", **NAMES) for one in (log, repeated))
    assert len({store.__wrapped__.fingerprint for store in stores}) == 1


def test_the_fingerprint_covers_them():
    stores = [
        oi.ingest(LOG, **NAMES),
        oi.ingest(LOG.assign(w=2 * LOG["w"]), **NAMES),
        oi.ingest(LOG.assign(ts=LOG["ts"] + pd.Timedelta(1, "ms")), **NAMES),
        oi.ingest(LOG, weight="w"),
        oi.ingest(LOG.drop(index=2, columns="w")),
    ]
    assert len({store.__wrapped__.fingerprint for store in stores}) == len(stores)


def test_export_info_and_verify(cli):  # noqa: F811
    LOG.to_csv("log.csv")
    cli("ingest log.csv -o log.zarr --weight w --time ts")
    cli("export log.zarr -o out.csv")
    again = oi.ingest("out.csv", weight="weight", time="time")
    assert again.__wrapped__.fingerprint == oi.open_store("log.zarr").__wrapped__.fingerprint
    facts = json.loads(cli("info log.zarr --json").stdout)
    assert [facts[key] for key in ("total_weight", "first_time")] == [3.75, DAY]
    for part in "by_short/weights", "by_long/times":
        store = oi.ingest(LOG, "damaged.zarr", overwrite=True, **NAMES)
        next(store.path.glob(f"*/blocks/0/{part}/c/0")).unlink()
        assert part in cli("verify damaged.zarr", status=1).stderr


def test_sources_that_disagree():
    plain = LOG.drop(columns=["w", "ts"])
    timed, weighted = oi.ingest(LOG.drop(columns="w"), time="ts"), oi.ingest(LOG, weight="w")
    with pytest.raises(DataError, match=r"has no times.*name their field"):
        oi.ingest([timed, plain])
    with pytest.raises(DataError, match=r"has no times.*make it again"):
        oi.ingest([oi.ingest(plain), LOG], time="ts")
    with pytest.warns(oi.OocImputeWarning, match="in one unit"):
        oi.ingest([timed, plain.assign(ts=1000 * DAY)])
    with pytest.warns(oi.OocImputeWarning, match="have the weight 1"):
        assert whole(oi.ingest([weighted, plain[2:3]]))["bo", 1] == (4, 1)
    assert whole(oi.ingest([oi.ingest(plain), LOG], weight="w"))["bo", 1] == (4, 1)


X = np.where(np.arange(35).reshape(5, 7) % 4 == 1, np.nan, np.arange(35.0).reshape(5, 7) + 1)
W = np.where(np.isnan(X), np.nan, np.arange(35).reshape(5, 7) % 3 / 2)
SPARSE = scipy.sparse.coo_array(np.nan_to_num(X))
MATRICES = {
    "array": lambda: (X, {}),
    "dask": lambda: (da.from_array(X, (2, 3)), {}),
    "sparse": lambda: (SPARSE.tocsc(), {}),
    "frame": lambda: (pd.DataFrame(X), {"format": "wide"}),
    "text": lambda: (saved(lambda name: np.savetxt(name, X)), {"format": "wide"}),
}
WEIGHTS = {
    "array": lambda: W,
    "lists": W.tolist,
    "sparse": lambda: scipy.sparse.coo_array(np.nan_to_num(W)),
    "dask": lambda: da.from_array(W, (3, 2)),
    "zarr": lambda: saved(lambda name: zarr.array(W, chunks=(2, 2), store=name), "w.zarr"),
    "npy": lambda: saved(lambda name: np.save(name, W), "w.npy"),
}


@pytest.mark.parametrize(
    ("matrix", "weights"), [*((one, "zarr") for one in MATRICES), *(("array", w) for w in WEIGHTS)]
)
def test_a_matrix_takes_an_array_of_weights(matrix, weights, monkeypatch):
    monkeypatch.setattr(limits, "BATCH_ENTRIES", 6)
    source, keywords = MATRICES[matrix]()
    store = oi.ingest(source, weight=WEIGHTS[weights](), **keywords)
    assert whole(store) == {(i, j): (X[i, j], W[i, j]) for i, j in np.argwhere(W > 0).tolist()}


def test_matrix_market_counts_from_1():
    scipy.io.mmwrite("x.mtx", SPARSE)
    assert whole(oi.ingest("x.mtx", weight=W))[1, 3] == (X[0, 2], W[0, 2])


def test_weights_that_do_not_fit_a_matrix():
    frame = pd.DataFrame(X)
    for source, keywords, fault in [
        (X, {"weight": W.T}, r"shape \(5, 7\), but its weights \(7, 5\)"),
        (X, {"weight": -W}, "row 0, column 2: the weight is negative"),
        (X, {"weight": "w"}, "has no field 'w'"),
        (SPARSE, {"time": "t"}, "no field of times"),
        (frame, {"weight": W[:4], "format": "wide"}, "larger than its weights"),
        (frame, {"weight": pd.DataFrame(W)[::-1], "format": "wide"}, "in another order"),
        (LOG, {"weight": LOG["w"]}, "an array of weights is for a matrix"),
    ]:
        with pytest.raises(DataError, match=fault):
            oi.ingest(source, **keywords)


def test_a_weighted_matrix_has_no_dense_blocks():
    full = np.ones((2048, 16), np.float32)
    assert oi.ingest(full).__wrapped__.blocks.is_dense(0)
    assert not oi.ingest(full, weight=full).__wrapped__.blocks.is_dense(0)


def test_a_refusal_leaves_no_thread_running(monkeypatch):
    """Left to the garbage collector, a pool is joined at any moment, which can deadlock."""
    monkeypatch.setattr(limits, "CHUNK_BYTES", 50)
    lines, timed = "user,item,rating" + " / 1,2,3" * 99, oi.ingest(LOG, **NAMES)
    before = set(threading.enumerate())
    for source in text(f"{lines} / 1,2,x{lines[16:]}", "bad.csv"), [timed, text(lines)]:
        with pytest.raises(DataError) as held:
            oi.ingest(source)
        assert set(threading.enumerate()) <= before, held
