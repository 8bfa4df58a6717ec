"""Fixtures for the clients' tests and the browser's. Start them with `run`."""

import json
import os
import shutil
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright

from harness import PATIENCE, Clover, Process, Sidecar, running
from pages import SITE, watched

Start = Callable[..., Process]


def pytest_sessionstart() -> None:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.exit("these clients could reach Clover from here; use tests/clients/run", 1)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]


@pytest.fixture
def start(tmp_path: Path) -> Iterator[Start]:
    """Starts the binary, for the length of the test."""
    logs = (tmp_path / f"{n}.log" for n in count())
    with ExitStack() as stack:
        yield lambda *arguments, **variables: stack.enter_context(
            running(next(logs), arguments, variables)
        )


@pytest.fixture
def simulate(start: Start) -> Callable[..., Clover]:
    return lambda *flags: Clover(start("simulate", "--listen", "127.0.0.1:0", *flags))


@pytest.fixture
def clover(simulate: Callable[..., Clover]) -> Clover:
    return simulate()


@pytest.fixture
def launch(start: Start, tmp_path: Path) -> Callable[..., Sidecar]:
    """Starts a sidecar on free ports. The keywords are sections of its config file."""

    def launch(simulator: Clover, flow: str = "code", **sections: dict[str, Any]) -> Sidecar:
        config = {name: {"listen": "127.0.0.1:0"} for name in ("proxy", "connect", "admin")}
        config["admin"]["socket"] = "admin.sock"
        config["clover"] = {"flow": flow}
        for name, settings in sections.items():
            config[name] = config.get(name, {}) | settings
        file = tmp_path / "config.yaml"
        file.write_text(json.dumps(config))
        variables = simulator.variables | {"CLOVER_SIDECAR_CONFIG": str(file)}
        if flow != "code":
            del variables["CLOVER_APP_SECRET"]
        return Sidecar(start("run", **variables), simulator, variables)

    return launch


@pytest.fixture
def sidecar(launch: Callable[..., Sidecar], clover: Clover) -> Sidecar:
    """With no merchant connected."""
    return launch(clover)


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    """By module, because Playwright's event loop would be in the way of other asyncio tests."""
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium,
            chromium_sandbox=os.geteuid() != 0,
            args=[f"--host-resolver-rules=MAP {SITE} 127.0.0.1"],
        )


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    """A new profile. The test fails if a page logs an error, opens a dialog or loads anything."""
    with watched(browser) as (page, complaints):
        yield page
    assert complaints == []
