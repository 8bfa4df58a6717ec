"""The examples in docs/using.md work, given the test's addresses for the default ones."""

import sys

import pytest

from harness import FIRST, installed, output
from manual import example


@pytest.mark.parametrize(
    ("after", "interpreter"),
    [("**Base URL", ["sh"]), ("**`HTTP_PROXY`", ["sh"]), ("### clover-ecomm-sdk", ["node"])],
)
def test_a_script(after, interpreter, sidecar, clover):
    script = example(after, sidecar.connect(FIRST).port)
    script = script.replace("http://apisandbox.dev.clover.com", clover.url)
    assert "Espresso" in output(interpreter, script)


def test_the_unix_socket(launch, clover, tmp_path):
    socket = str(tmp_path / "proxy.sock")
    launch(clover, proxy={"listen": f"unix:{socket}"}).connect(FIRST)
    script = example("**Unix socket", "").replace("/tmp/clover.sock", socket)
    assert "Espresso" in output(["sh"], script)


@pytest.mark.parametrize("client", ["cloverapi-python", "clover-api-py"])
def test_a_python_client(client, sidecar):
    script = example(f"### {client}", sidecar.connect(FIRST).port)
    assert "Espresso" in output([sys.executable], script, PYTHONPATH=installed(client))
