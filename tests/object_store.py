"""An S3 server on the loopback address, whose requests can be meddled with."""

import io
import logging
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import create_backend_app
from s3fs import S3FileSystem
from werkzeug import Request, Response
from werkzeug.exceptions import ClientDisconnected
from werkzeug.serving import make_server
from werkzeug.test import run_wsgi_app

# Gets the request and a function that carries it out, which it may call now, later or never.
Meddler = Callable[[Request, Callable[[], Response]], Response]


def refusal(status: int = 500, code: str = "InternalError") -> Response:
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


class ObjectStore:
    """One bucket. The methods go behind the server's back, so nothing meddles with them."""

    def __init__(self) -> None:
        self.meddle: Meddler | None = None
        self.bucket = f"bucket-{uuid.uuid4().hex}"
        self.url = f"s3://{self.bucket}"
        self._app = create_backend_app("s3")
        self._backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self._backend.create_bucket(self.bucket, "us-east-1")
        self._one_at_a_time = threading.Lock()  # moto's conditional writes are not atomic.

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Any:
        request = Request(environ)
        try:
            body = request.get_data()
        except ClientDisconnected as cut_off:  # A writer was killed in mid-request.
            return cut_off(environ, start_response)

        def carry_out() -> Response:
            with self._one_at_a_time:
                replayed = environ | {"wsgi.input": io.BytesIO(body)}
                return Response(*run_wsgi_app(self._app, replayed, buffered=True))

        meddle = self.meddle
        return (meddle(request, carry_out) if meddle else carry_out())(environ, start_response)

    def objects(self, prefix: str = "") -> dict[str, bytes]:
        with self._one_at_a_time:
            keys = self._backend.get_bucket(self.bucket).keys
            return {key: keys[key].value for key in list(keys) if key.startswith(prefix)}

    def put(self, objects: dict[str, bytes]) -> None:
        with self._one_at_a_time:
            for key, content in objects.items():
                self._backend.put_object(self.bucket, key, content)

    def clear(self) -> None:
        for key in self.objects():
            self._backend.delete_object(self.bucket, key)


@contextmanager
def serving() -> Iterator[ObjectStore]:
    """The environment leads every client, and subprocess, to the server and nowhere else."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    store = ObjectStore()
    server = make_server("127.0.0.1", 0, store, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    others = {k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "FSSPEC_S3"))}
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "2",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    try:
        with mock.patch.dict(os.environ, others | settings, clear=True):
            S3FileSystem.clear_instance_cache()
            yield store
    finally:
        S3FileSystem.clear_instance_cache()
        server.shutdown()
