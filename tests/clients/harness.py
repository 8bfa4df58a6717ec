"""The built binary as a simulator and as a sidecar. Neither is told of any host but loopback."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import requests

T = TypeVar("T")

BINARY = os.environ["SIDECAR_BIN"]
PROGRAMS = Path(__file__).parent / "programs"
REPOSITORY = Path(__file__).parents[2]
PATIENCE = 60
FIRST, SECOND, THIRD = (f"SIMSHOP00000{n}" for n in range(3))
SHOPS = {FIRST: "Harbour Light Coffee", SECOND: "Copper Kettle Bakery"}
# What a program inherits. A proxy or a Clover setting of the caller's would change the test.
ENVIRONMENT = {name: os.environ[name] for name in ("PATH", "NODE_PATH", "CLASSPATH")} | {
    "LC_ALL": "C.UTF-8"
}


def until(look: Callable[[], T | None]) -> T:
    """The first answer that is not empty."""
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def output(command: Sequence[str | Path], stdin: str = "", **variables: str) -> str:
    """The standard output of a command that must succeed."""
    done = subprocess.run(
        command,
        input=stdin,
        env=ENVIRONMENT | variables,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def installed(client: str) -> str:
    """Where `run` put one of the two clients that are imported as cloverapi."""
    return str(Path(sys.prefix, client).resolve(strict=True))


class Process:
    """A running command, with both output streams in a file."""

    def __init__(self, child: subprocess.Popen[str], log: Path) -> None:
        self.child, self.log = child, log

    def said(self, pattern: str) -> str:
        """Waits for the pattern in its output."""

        def look() -> re.Match[str] | None:
            has_ended = self.child.poll() is not None
            found = re.search(pattern, self.log.read_text())
            assert found or not has_ended, self.log.read_text()
            return found

        return until(look)[0]

    def type(self, line: str) -> None:
        print(line, file=self.child.stdin, flush=True)


@contextmanager
def running(
    log: Path, arguments: Sequence[str], variables: dict[str, str], program: str = BINARY
) -> Iterator[Process]:
    with (
        log.open("w") as file,
        subprocess.Popen(
            [program, *arguments],
            env=ENVIRONMENT | variables,
            stdin=subprocess.PIPE,
            stdout=file,
            stderr=file,
            text=True,
        ) as child,
    ):
        try:
            yield Process(child, log)
        finally:
            child.kill()
            print(log.read_text()[-4000:])  # pytest shows it if the test failed


class Clover:
    """A simulator."""

    def __init__(self, process: Process) -> None:
        exports = process.said(r"(?s).*first merchant")
        self.variables: dict[str, str] = dict(re.findall(r"export (\w+)='(.*)'", exports))
        self.url = self.variables["CLOVER_URLS_API"]
        self.app_id = self.variables["CLOVER_APP_ID"]
        self.verify: str | bool = self.variables.get("CLOVER_CA_FILE", True)

    def control(self, method: str, path: str, /, **body: Any) -> Any:
        url = f"{self.url}/_simulator/{path}"
        reply = requests.request(
            method, url, json=body or None, verify=self.verify, timeout=PATIENCE
        )
        assert reply.ok, reply.text
        return reply.json()

    def calls(self, prefix: str) -> Any:
        return self.control("GET", f"journal?path={prefix}")

    def count(self, counter: str) -> Any:
        return self.control("GET", "counters")[counter]


class Sidecar:
    """A sidecar that is ready."""

    def __init__(self, process: Process, clover: Clover, variables: dict[str, str]) -> None:
        self.clover, self.variables = clover, variables
        addresses = json.loads(process.said(r'\{.*"listening".*\n'))
        self.port, self.connect_port, admin_port = (
            addresses[listener].rpartition(":")[2] for listener in ("proxy", "connect", "admin")
        )
        self.url = f"http://localhost:{self.port}"
        self.public_url = f"http://localhost:{self.connect_port}"
        self.admin_url = f"http://localhost:{admin_port}"
        until(lambda: requests.get(f"{self.admin_url}/readyz", timeout=PATIENCE).ok)

    def connect(self, *merchants: str) -> "Sidecar":
        """Consents without a browser."""
        for merchant in merchants:
            with requests.Session() as session:
                link = f"{self.public_url}/connect?merchant_id={merchant}"
                page = session.get(link, verify=self.clover.verify, timeout=PATIENCE).url
                done = session.get(f"{page}&approve=1", verify=self.clover.verify, timeout=PATIENCE)
                assert done.ok, done.text
        return self

    def get(self, merchant: str, path: str = "") -> requests.Response:
        return requests.get(f"{self.url}/v3/merchants/{merchant}{path}", timeout=PATIENCE)

    def charge(self, merchant: str, card: str, key: str) -> requests.Response:
        headers = {"X-Clover-Merchant-Id": merchant, "Idempotency-Key": key}

        def post(path: str, **body: Any) -> requests.Response:
            return requests.post(self.url + path, json=body, headers=headers, timeout=PATIENCE)

        source = post("/v1/tokens", card={"number": card}).json()["id"]
        return post("/v1/charges", amount=450, source=source)

    def status(self) -> Any:
        return requests.get(f"{self.admin_url}/status", timeout=PATIENCE).json()

    def states(self) -> dict[str, str]:
        return {merchant["id"]: merchant["state"] for merchant in self.status()["merchants"]}
