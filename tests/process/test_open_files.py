import gc

import numpy as np
import psutil
import pytest

import oocimpute as oi
from oocimpute._disk import Location, commit, open_group
from tests.dense import T
from tests.handmade import write_run

pytestmark = pytest.mark.skipif(not psutil.POSIX, reason="needs POSIX")


def test_mapped_chunks_hold_a_bounded_number(tmp_path):
    with commit(Location.of(tmp_path / "a"), "model", durable=False) as draft:
        draft.write("x", np.arange(20_000))
    group, before = open_group(Location.of(tmp_path / "a"), "model"), psutil.Process().num_fds()
    chunks = [group.chunk("x") for _ in range(300)]
    assert psutil.Process().num_fds() - before < 50
    assert all(chunk[-1] == 19_999 and not chunk.flags.writeable for chunk in chunks)


def test_temporary_models_share_one():
    store = oi.ingest(T)
    gc.collect()  # The files that earlier tests left open would hide ours as they closed.
    before = psutil.Process().num_fds()
    models = [write_run(store, None, [8]).best for _ in range(10)]
    assert psutil.Process().num_fds() <= before
    assert [model.predict(0, 0) for model in models] == [0] * 10
