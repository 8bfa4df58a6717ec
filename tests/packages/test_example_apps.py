"""Each example app works from a package, outside the checkout, by the commands of its README."""

import os
import re
import shutil
import signal
import sys
from html import unescape
from http.cookiejar import CookieJar
from pathlib import Path
from urllib.request import HTTPCookieProcessor, HTTPRedirectHandler, ProxyHandler, build_opener

import pytest

from harness import (
    BINARY,
    DIST,
    ROOT,
    fetch,
    is_listening,
    output,
    running,
    tool,
    user_env,
    wait_until,
)

CACHE = Path(os.environ["EXAMPLE_CACHE"])
SIMULATOR, SHOP = "http://127.0.0.1:4390", "SIMSHOP000001"
URL = "http://127.0.0.1:3000"
APP_SETTINGS = {
    "PUBLIC_URL": URL,
    "PORT": "3000",
    "SESSION_SECRET": "made-up-secret",
    "WEBHOOK_AUTH": "made-up-auth",
}


@pytest.fixture
def settings():
    """Runs a simulator, and gives the variables that it prints for a sidecar."""
    with running([BINARY, "simulate", "--orders-yesterday=120"], {}) as simulator:
        assert simulator.stdout
        printed = ""
        for line in simulator.stdout:
            printed += line
            if "first merchant" in line:
                break
        variables = dict(re.findall(r"export (\w+)='(.*)'", printed))
        hosts = [value for name, value in variables.items() if name.startswith("CLOVER_URLS_")]
        assert [host.startswith("http://127.0.0.1:") for host in hosts] == [True] * 4
        yield variables


@pytest.mark.parametrize("name", ["node", "python"])
def test_it_installs_connects_a_shop_reports_and_stops(tmp_path, settings, name):
    app = tmp_path / "app"
    leftovers = shutil.ignore_patterns("node_modules", ".venv", "vendor")
    shutil.copytree(ROOT / "examples" / name, app, ignore=leftovers)
    section = (app / "README.md").read_text().partition("## With real Clover")[2]
    install, start, *jobs = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)

    env = user_env(tmp_path)
    for program in ["cp", "env", "mkdir"]:
        (tmp_path / "programs" / program).symlink_to(tool(program))
    (tmp_path / "programs/python3").symlink_to(Path(sys.executable).resolve())
    install = install.replace("/path/to/target/dist", str(DIST))
    output("sh", "-ec", install, env=env | offline(), cwd=app)

    env |= settings | APP_SETTINGS
    with running(["sh", "-c", f"exec env {start}"], env, cwd=app) as process:
        wait_until(lambda: process.poll() is not None or is_listening(3000))
        page = connect_a_shop()
        merchant = fetch(f"http://127.0.0.1:4380/v3/merchants/{SHOP}")
        assert f"<h1>{merchant['name']}</h1>" in unescape(page) and ">connected<" in page

        assert jobs
        for job in jobs:
            report = output("sh", "-ec", job, env=env, cwd=app)
            (orders,) = re.findall(rf"^{SHOP}: (\d+) orders, total [1-9]", report, re.MULTILINE)
            assert int(orders) >= 120

        process.terminate()
        # Neither app handles the signal. The sidecar then takes the code of a process that outlives
        # the app, which tsx's compiler may.
        codes = [128 + signal.SIGTERM, *([0] if name == "node" else [])]
        assert process.wait(timeout=30) in codes
        assert not is_listening(3000) and not is_listening(4380)


def offline():
    """The variables with which npm and pip find what tests/packages/run has fetched."""
    return {
        # The cache knows its entries by the registry that they came from.
        "npm_config_registry": (CACHE / "pins").read_text().splitlines()[-1],
        "npm_config_cache": str(CACHE / "npm"),
        "npm_config_offline": "true",
        "PIP_NO_INDEX": "true",
        "PIP_FIND_LINKS": str(CACHE / "wheels"),
    }


def connect_a_shop():
    """Logs in and connects, as a browser would, and returns the page on which that ends."""
    browser = build_opener(ProxyHandler({}), HTTPCookieProcessor(CookieJar()), Approver())
    browser.open(f"{URL}/login", b"user=ada", timeout=30).close()
    with browser.open(f"{URL}/connect", f"merchant_id={SHOP}".encode(), timeout=30) as page:
        assert page.url == f"{URL}/shops/{SHOP}"
        return page.read().decode()


class Approver(HTTPRedirectHandler):
    """Follows redirects, and approves on the simulator's consent page."""

    def redirect_request(self, req, fp, code, msg, headers, newurl):
        approval = "&approve=1" if newurl.startswith(SIMULATOR) else ""
        return super().redirect_request(req, fp, code, msg, headers, newurl + approval)
