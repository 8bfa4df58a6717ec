"""Published OAuth code, and the manual's own app, in drop-in mode."""

import asyncio
import json
import sys

import pytest
import requests
from fastmcp import Client
from fastmcp.client.transports import StdioTransport
from oauthlib.oauth2 import InsecureTransportError, InvalidGrantError
from playwright.sync_api import expect
from requests_oauthlib import OAuth2Session

from harness import ENVIRONMENT, FIRST, PROGRAMS, SECOND, SHOPS, running
from manual import example
from pages import allow

HOME = r"http://localhost:\d+\n"

DROP_IN = {"drop_in": True, "take_over": "all"}


@pytest.fixture
def sidecar(launch, clover, tmp_path):
    (tmp_path / "key").write_text("a-sealing-key-for-one-test-0123456789")
    store = {"kind": "file", "path": "grants", "key_file": "key"}
    return launch(clover, proxy=DROP_IN, store=store)


def assert_no_secret(text, clover):
    assert [secret for secret in clover.control("GET", "secrets") if secret in text] == []


def test_clover_mcp_hands_over_its_real_refresh_token(sidecar, clover, tmp_path):
    real, kept = clover.control("POST", f"merchants/{SECOND}/tokens"), tmp_path / "tokens.json"
    settings = {
        "CLOVER_MERCHANT_ID": SECOND,
        "CLOVER_AUTH_MODE": "oauth_refresh",
        "CLOVER_ACCESS_TOKEN": real["access_token"],
        "CLOVER_REFRESH_TOKEN": real["refresh_token"],
        "CLOVER_OAUTH_CLIENT_ID": clover.app_id,
        "CLOVER_OAUTH_CLIENT_SECRET": "deleted",
        "CLOVER_TOKEN_STORE": str(kept),
        "CLOVER_SANDBOX": "true",
        "FASTMCP_CHECK_FOR_UPDATES": "off",
    }
    arguments = ["-c", example("### clover-mcp", sidecar.port)]
    server = StdioTransport(sys.executable, arguments, env=ENVIRONMENT | settings, keep_alive=False)

    async def use():
        async with Client(server) as client:
            for _ in range(3):
                assert "Espresso" in str((await client.call_tool("list_items", {})).data)
                clover.control("POST", f"merchants/{SECOND}/expire")

    asyncio.run(use())
    assert json.loads(kept.read_text())["refresh_token"].startswith(f"merchant:{SECOND}:")
    assert_no_secret(kept.read_text(), clover)
    assert (clover.count("refreshes"), sidecar.states()) == (2, {SECOND: "connected"})


@pytest.mark.parametrize("program", ["passport.cjs", "simple_oauth2.cjs"])
def test_a_library_connects_and_calls(program, browser, sidecar, clover, tmp_path):
    urls = {"API_URL": sidecar.url, "AUTHORIZE_URL": clover.url, "APP_ID": clover.app_id}
    with (
        running(tmp_path / "app.log", [str(PROGRAMS / program)], urls, "node") as app,
        browser.new_page() as page,
    ):
        page.goto(app.said(HOME).strip())
        allow(page, SECOND)
        expect(page.locator("body")).to_contain_text(SHOPS[SECOND])
        assert json.loads(page.inner_text("body"))["token"].startswith(f"merchant:{SECOND}:")
        assert_no_secret(page.inner_text("body"), clover)


def test_oauthlib_takes_an_http_url_with_its_switch_and_understands_an_error(
    sidecar, clover, monkeypatch
):
    session, url = OAuth2Session(clover.app_id), f"{sidecar.url}/oauth/v2/token"
    query = {"client_id": clover.app_id, "redirect_uri": "http://localhost/cb", "approve": 1}
    approved = requests.get(f"{clover.url}/oauth/v2/authorize", query, allow_redirects=False)
    code = approved.headers["location"].partition("code=")[2]
    with pytest.raises(InsecureTransportError):
        session.fetch_token(url, code=code, client_secret="deleted")

    monkeypatch.setenv("OAUTHLIB_INSECURE_TRANSPORT", "1")
    assert session.fetch_token(url, code=code, client_secret="deleted")["merchant_id"] == FIRST
    session.refresh_token(url, client_id=clover.app_id)
    assert session.get(f"{sidecar.url}/v3/merchants/{FIRST}").json()["name"] == SHOPS[FIRST]
    with pytest.raises(InvalidGrantError, match="refused the authorization code"):
        session.fetch_token(url, code=code, client_secret="deleted")


@pytest.mark.parametrize("has_key", [False, True])
def test_the_manuals_app_connects_calls_and_disconnects(has_key, browser, launch, clover, tmp_path):
    key = "a-caller-key-0123456789"
    (tmp_path / "key").write_text(key)
    sidecar = launch(clover, proxy=DROP_IN | {"key_file": "key" if has_key else None})
    script = example("## A complete app", sidecar.port, "drop-in")
    variables = {"CLOVER_APP_ID": clover.app_id, "CLOVER_AUTHORIZE_URL": clover.url, "PORT": "0"}
    variables["CLOVER_APP_SECRET"] = key if has_key else "deleted"
    with (
        running(tmp_path / "app.log", ["-e", script], variables, "node") as app,
        browser.new_page() as page,
    ):
        page.goto(app.said(HOME).strip())
        page.click("text=Connect to Clover")
        allow(page, SECOND)
        expect(page.locator("body")).to_contain_text(f"Merchant {SECOND} sells 12 items")
        page.click("text=Disconnect")
        expect(page.locator("body")).to_have_text("Connect to Clover")
    assert sidecar.states() == {}
