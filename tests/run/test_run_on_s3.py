import pytest
from numpy.testing import assert_allclose

import oocimpute as oi
from oocimpute._run import RunWriter
from tests.dense import T
from tests.handmade import write_run
from tests.s3_server import s3_url  # noqa: F401


def test_write_resume_read_and_save(s3_url):  # noqa: F811
    url = f"{s3_url}/run"
    with pytest.raises(oi.OocImputeError), RunWriter(url) as writer:
        oi.ingest(T * float("inf"), writer.data_location("store"))
    assert writer.location.children() == []

    with RunWriter(url) as writer:
        store = oi.ingest(T, writer.data_location("store"))
        writer.begin(store.__wrapped__, {"tol": 1e-4})
        with pytest.raises(oi.OocImputeError, match="locked"):
            write_run(store, url, [1])
    write_run(store, url, [1])
    run = oi.open_run(url)
    run.__wrapped__.verify()
    run.best.save(f"{s3_url}/model")
    ids, scores = oi.load_model(f"{s3_url}/model").recommend(0)
    assert ids.tolist() == [2]
    assert_allclose(scores, [1.222207], atol=1e-5)
