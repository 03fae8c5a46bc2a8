"""Servers that speak S3 differ from AWS and from each other. The mock imitates each in turn."""

from collections import Counter

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._disk import Location, objects
from oocimpute._disk.names import LOCK
from tests.dense import T
from tests.handmade import as_dense
from tests.object_store import refusal
from tests.s3_server import s3, s3_server  # noqa: F401

# ruff: noqa: F811

CONDITIONS = ("If-Match", "If-None-Match")


def is_conditional(request, headers=CONDITIONS):
    return request.method != "GET" and any(name in request.headers for name in headers)


def lacking(*headers):
    def meddle(request, carry_out):
        return refusal(501, "NotImplemented") if is_conditional(request, headers) else carry_out()

    return meddle


def bare_tags_only(request, carry_out):
    """As Ceph does. A bare tag is still compared with the object's."""
    if not is_conditional(request, ["If-Match"]):
        return carry_out()
    if (tag := request.headers["If-Match"]).startswith('"'):
        return refusal(412, "PreconditionFailed")
    request.environ["HTTP_IF_MATCH"] = f'"{tag}"'
    return carry_out()


def conflicting():
    """Every other conditional request for an object meets a 409."""
    tries = Counter()

    def meddle(request, carry_out):
        tries[request.path] += is_conditional(request)
        if is_conditional(request) and tries[request.path] % 2:
            return refusal(409, "ConditionalRequestConflict")
        return carry_out()

    return meddle


def no_listing(request, carry_out):
    """GetObject without ListBucket: a key that is not there is forbidden too."""
    is_for_bucket = "/" not in request.path.strip("/")
    if is_for_bucket or (response := carry_out()).status_code == 404:
        return refusal(403, "AccessDenied")
    return response


SERVERS = {
    "AWS": lambda: None,
    "no conditions": lambda: lacking(*CONDITIONS),
    "no If-Match": lambda: lacking("If-Match"),
    "no If-None-Match": lambda: lacking("If-None-Match"),
    "bare tags": lambda: bare_tags_only,
    "conflicts": conflicting,
}


@pytest.fixture(params=SERVERS)
def server(request, s3, monkeypatch):
    monkeypatch.setattr(objects, "_CONFLICT_WAITS", (0, 0))
    s3.meddle = SERVERS[request.param]()
    return s3


def test_stores_runs_and_models_are_written_and_replaced(server):
    store, run, model = (f"{server.url}/{name}" for name in ("store", "run", "model"))
    for values in (T, T + 1):
        np.testing.assert_array_equal(as_dense(oi.ingest(values, store, overwrite=True)), values)
        oi.soft_impute(store, run, lams=[1], overwrite=True)
    oi.open_run(run).best.save(model)
    local = oi.soft_impute(T + 1, lams=[1]).best
    assert oi.load_model(model).predict(0, 2) == pytest.approx(local.predict(0, 2))
    keys = server.objects()
    assert not [key for key in keys if key.endswith(LOCK)]
    assert len({key.split("/")[1] for key in keys if key.startswith("run/fit-")}) == 1


@pytest.mark.parametrize("before", [None, b"old"])
def test_an_object_that_another_writer_changed_is_left_alone(server, before):
    server.put({"root": before} if before else {})
    seen = objects.Snapshot(*Location.of(f"{server.url}/root").filesystem())
    server.put({"root": b"theirs"})
    assert not seen.replace(b"ours")
    if before:
        with pytest.raises(OSError):
            seen.delete()
    assert server.objects() == {"root": b"theirs"}


@pytest.mark.parametrize(
    "answer", [(409, "ConditionalRequestConflict"), (412, "PreconditionFailed")]
)
def test_a_condition_that_is_always_refused_is_an_error_and_is_never_dropped(
    s3, monkeypatch, answer
):
    monkeypatch.setattr(objects, "_CONFLICT_WAITS", (0, 0))
    store = oi.ingest(T, f"{s3.url}/store").path
    s3.meddle = lambda request, carry_out: (
        refusal(*answer) if is_conditional(request, ["If-Match"]) else carry_out()
    )
    with pytest.raises(oi.OocImputeError, match=f"cannot write {store}: .*{answer[1]}"):
        oi.ingest(T + 1, store, overwrite=True)
    np.testing.assert_array_equal(as_dense(oi.open_store(store)), T)


def test_what_can_be_named_is_read_without_the_right_to_list(s3):
    store, file, table = (f"{s3.url}/{name}" for name in ("store", "in/a.csv", "in/items.csv"))
    oi.ingest(T, store)
    lines = "".join(f"{user},{user % 4},{user % 5 + 1}\n" for user in range(20))
    s3.put({"in/a.csv": f"user,item,rating\n{lines}".encode()})
    s3.put({"in/items.csv": b"item,size\n0,1.5\n1,2.5\n2,4\n3,1\n"})
    s3.meddle = no_listing
    assert oi.ingest(file).nnz == 20
    assert oi.ingest([store]).nnz == 9
    assert oi.fit(file, lams=[1], col_features=table).best.converged
    assert oi.soft_impute(store, lams=[1]).best.converged
    for unnamed in (f"{s3.url}/in", f"{s3.url}/in/*.csv", f"{s3.url}/absent.csv"):
        with pytest.raises(oi.OocImputeError, match=f"cannot read {s3.url}.*credentials"):
            oi.ingest(unnamed)


def test_an_empty_object_with_a_folders_name_does_not_hide_the_folder(s3):
    s3.put({"in": b"", "in/part-0.csv": b"user,item,rating\n1,2,3\n4,5,1\n"})
    assert oi.ingest(f"{s3.url}/in").nnz == 2


def test_a_client_too_old_for_conditions_is_warned_of(s3, monkeypatch):
    monkeypatch.setattr("aiobotocore.__version__", "2.15.2")
    with pytest.warns(oi.OocImputeWarning, match=r"aiobotocore 2\.15\.2.*>=2\.20"):
        oi.ingest(T, f"{s3.url}/store")
