"""An example app as its `demo` script starts it, and what people do with it in a browser."""

import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import requests
from playwright.sync_api import Page

from harness import ENVIRONMENT, PATIENCE, SHOPS, Process, running, until
from pages import allow, arrive

EXAMPLES = Path(os.environ["EXAMPLES"])
OWNER, CASHIER = "SIMEMPLOYEE01", "SIMEMPLOYEE02"


def ask(method: str, url: str, body: Any = None) -> Any:
    reply = requests.request(method, url, json=body, timeout=PATIENCE)
    assert reply.ok, reply.text
    return reply.json()


def press(page: Page, button: str) -> None:
    page.get_by_role("button", name=button).click()


class Demo:
    """Its addresses and commands are the ones that the script printed."""

    def __init__(self, name: str, process: Process) -> None:
        self.name, self.process = name, process
        self.url = self.printed("Open the app")
        self.launch_link = self.printed("Launch as a cashier")
        self.simulator = self.launch_link.partition("/appmarket")[0]
        self.sidecar = self.printed("Run the job").split()[0].removeprefix("CLOVER_SIDECAR_URL=")
        until(self.is_listening)

    def printed(self, label: str) -> str:
        return self.process.said(f"{label}: .*\n").removeprefix(f"{label}:").strip()

    def is_listening(self) -> bool:
        assert self.process.child.poll() is None, "the demo ended"
        try:
            return requests.get(self.url, timeout=PATIENCE).ok
        except requests.ConnectionError:
            return False

    def paste(self, label: str) -> subprocess.CompletedProcess[str]:
        """Runs one of the printed commands."""
        return subprocess.run(
            self.printed(label),
            shell=True,
            cwd=EXAMPLES / self.name,
            # Far from UTC, so that a job which used local days would be found out.
            env=ENVIRONMENT | {"TZ": "XXX-13", "npm_config_update_notifier": "false"},
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )

    def control(self, method: str, path: str, /, **body: Any) -> Any:
        return ask(method, f"{self.simulator}/_simulator/{path}", body or None)

    def calls(self, prefix: str) -> Any:
        return self.control("GET", f"journal?path={prefix}")

    def read(self, merchant: str, path: str) -> Any:
        """From Clover, with the token that the sidecar holds."""
        return ask("GET", f"{self.sidecar}/v3/merchants/{merchant}{path}")

    def states(self) -> dict[str, str]:
        listed = ask("GET", f"{self.sidecar}/_sidecar/v1/merchants")
        return {merchant["id"]: merchant["state"] for merchant in listed["merchants"]}

    def payments(self, merchant: str) -> dict[str, int]:
        payments = self.read(merchant, "/payments?limit=1000&orderBy=createdTime DESC")["elements"]
        return {payment["id"]: payment["amount"] for payment in payments}

    def log_in(self, page: Page, user: str) -> None:
        page.goto(self.url)
        page.get_by_label("Name").fill(user)
        press(page, "Log in")
        page.get_by_text("You are logged in").wait_for()

    def connect(self, page: Page, merchant: str, user: str | None = None) -> None:
        if user:
            self.log_in(page, user)
        page.goto(self.url)
        press(page, "Connect a shop")
        allow(page, merchant)
        arrive(page, SHOPS[merchant], "You connected this shop")

    def launch(self, page: Page, merchant: str) -> None:
        """The cashier opens the app from Clover."""
        page.goto(self.launch_link.replace("SIMSHOP000000", merchant))
        allow(page, f"{merchant}-{CASHIER}")


@contextmanager
def reserved_port() -> Iterator[str]:
    """Gives a port that no listener on port 0 can get meanwhile, but that an app can take."""
    with socket.socket() as reserved:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        yield str(reserved.getsockname()[1])


@contextmanager
def demo_of(name: str, log: Path, switches: tuple[str, ...], **variables: str) -> Iterator[Demo]:
    program = str(EXAMPLES / name / "demo")
    with (
        reserved_port() as port,
        running(log, switches, variables | {"PORT": port}, program=program) as process,
    ):
        try:
            yield Demo(name, process)
        finally:
            process.child.terminate()  # Unlike a kill, this reaches the app too.
            process.child.wait(PATIENCE)
