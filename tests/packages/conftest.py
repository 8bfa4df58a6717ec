"""A registry on loopback, which takes the place of npm's and of PyPI."""

import base64
import json
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


class Registry(ThreadingHTTPServer):
    """Serves back what `npm publish` has sent it, and notes every path that it is asked for."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.published: list[str] = []
        self.requested: list[str] = []
        self.files: dict[str, bytes] = {}
        self.address = f"127.0.0.1:{self.server_port}"
        url = f"http://{self.address}"
        self.settings = {
            "npm_config_registry": url,
            "YARN_REGISTRY": url,
            "YARN_NPM_REGISTRY_SERVER": url,
            "YARN_UNSAFE_HTTP_WHITELIST": "127.0.0.1",
            "YARN_ENABLE_TELEMETRY": "false",
            "PIP_CONFIG_FILE": "/dev/null",
            "PIP_INDEX_URL": url,
            "UV_NO_SYSTEM_CONFIG": "true",
            "UV_DEFAULT_INDEX": url,
            "UV_PYTHON_DOWNLOADS": "never",
        }


class Handler(BaseHTTPRequestHandler):
    server: Registry

    def do_PUT(self) -> None:
        package = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        for name, tarball in package.pop("_attachments").items():
            self.server.files[f"{self.path}/-/{name}"] = base64.b64decode(tarball["data"])
        self.server.files[self.path] = json.dumps(package).encode()
        self.server.published.append(package["name"])
        self.reply(200, b"{}")

    def do_GET(self) -> None:
        self.server.requested.append(self.path)
        files = self.server.files
        self.reply(200 if self.path in files else 404, files.get(self.path, b"{}"))

    def reply(self, status: int, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def registry() -> Iterator[Registry]:
    with Registry() as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()
