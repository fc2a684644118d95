"""An S3 server on loopback, whose requests can be delayed or made to fail."""

import contextlib
import logging
import threading

import fsspec
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

BUCKET = "bucket"
_ERRORS = {400: "InvalidRequest", 403: "AccessDenied", 500: "InternalError", 503: "SlowDown"}


class Server:
    """`fault(method, path)` sees each request first. It may sleep, and may return a status to fail it with."""

    def __init__(self):
        self.fault, self._app = lambda method, path: None, DomainDispatcherApplication(create_backend_app)
        self._turn = threading.Lock()  # moto's objects are not safe to read while they are replaced
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.options = {
            "endpoint_url": f"http://127.0.0.1:{self.http.server_port}",
            "key": "the-access-key",
            "secret": "the-secret-key",
        }
        self.fs = fsspec.filesystem("s3", **self.options, use_listings_cache=False)

    def _answer(self, environ, respond):
        if status := self.fault(environ["REQUEST_METHOD"], environ["PATH_INFO"]):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            respond(f"{status} Error", [("Content-Type", "application/xml")])
            return [f"<Error><Code>{_ERRORS[status]}</Code><Message>It was made to fail.</Message></Error>".encode()]
        with self._turn:
            return list(self._app(environ, respond))

    @property
    def flags(self):
        return [word for key, value in self.options.items() for word in ("--storage-option", f"{key}={value}")]

    def names(self, prefix=""):
        root = f"{BUCKET}/{prefix}".rstrip("/")
        return [name.removeprefix(f"{root}/") for name in self.fs.find(root)]


@contextlib.contextmanager
def serve():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    threading.Thread(target=server.http.serve_forever, args=(0.05,), daemon=True).start()
    try:
        server.fs.mkdir(BUCKET)
        yield server
    finally:
        server.fault = lambda method, path: None
        server.fs.rm(BUCKET, recursive=True)  # moto keeps its buckets for the life of the process
        server.http.shutdown()
        server.http.server_close()
