"""Fixtures for an S3 server on the loopback address. Import the one that is needed."""

import pytest


def serving():
    return pytest.importorskip("tests.object_store").serving()


@pytest.fixture(scope="module")
def s3_url():
    """The URL of a bucket that starts empty."""
    with serving() as store:
        yield store.url


@pytest.fixture(scope="module")
def s3_server():
    with serving() as store:
        yield store


@pytest.fixture
def s3(s3_server):
    """An empty `ObjectStore` that nothing meddles with yet. Import `s3_server` too."""
    s3_server.meddle = None
    s3_server.clear()
    return s3_server
