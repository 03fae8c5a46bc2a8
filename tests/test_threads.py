import threading

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._base.budget import limited_to, usable_cores
from oocimpute._base.threads import in_order
from oocimpute._read.batches import limits
from oocimpute._store import layout


def test_limits_nest_and_end():
    cores = usable_cores()
    with limited_to(1):
        with limited_to(8), limited_to(None):
            assert usable_cores() == 1
        assert usable_cores() == 1
    assert usable_cores() == cores


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("count", [0, 1, 2, 50])
def test_results_keep_their_order_and_little_is_read_ahead(threads, count):
    taken = []
    items = (taken.append(item) or item for item in range(count))
    results = []
    with limited_to(threads):
        for result in in_order(lambda item: -item, items):
            results.append(result)
            assert len(taken) <= len(results) + 2
    assert results == [-item for item in range(count)]


def test_one_thread_ingests_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 4096)
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 20)
    source = tmp_path / "ratings.csv"
    source.write_text("".join(f"{i},{j},{i + j}.5\n" for i, j in np.ndindex(200, 60)))
    expected = oi.ingest(source).__wrapped__.fingerprint
    monkeypatch.setattr(threading.Thread, "start", lambda thread: pytest.fail("a thread started"))
    with limited_to(1):
        assert oi.ingest(source, tmp_path / "store").__wrapped__.fingerprint == expected
