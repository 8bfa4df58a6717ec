"""A merchant connects in Chromium, by clicking."""

import re
from urllib.parse import parse_qs, urlsplit

import pytest

from harness import FIRST, SECOND, SHOPS, THIRD
from pages import FLOWS, allow, arrive, photograph, watched

CLOVERS_LINK = r"http\S+/authorize\S+\n"
each_flow = pytest.mark.parametrize("flow", FLOWS)


def assert_connected(page, sidecar, merchant):
    arrive(page, "Connected", merchant)
    assert sidecar.get(merchant).json()["name"] == SHOPS[merchant]


@each_flow
@pytest.mark.parametrize("host", ["localhost", "127.0.0.1"])
def test_a_merchant_connects(flow, host, page, launch, clover):
    sidecar = launch(clover, flow)
    page.goto(f"http://{host}:{sidecar.connect_port}/connect")
    asked = parse_qs(urlsplit(page.url).query)
    allow(page, SECOND)
    assert_connected(page, sidecar, SECOND)

    assert asked["response_type"] == ["token" if flow == "implicit" else "code"]
    [exchange] = clover.calls("/oauth/v2/token")
    assert ("client_secret" if flow == "code" else "code_verifier") in exchange["body"]
    assert clover.count("migrations") == (flow == "implicit")
    assert [cookie["httpOnly"] for cookie in page.context.cookies()] == [True]
    history = page.context.new_cdp_session(page).send("Page.getNavigationHistory")["entries"]
    kept = page.content() + "".join(entry["url"] for entry in history)
    assert [secret for secret in clover.control("GET", "secrets") if secret in kept] == []


@each_flow
def test_reloading_the_last_page_reports_no_failure(flow, page, launch, clover):
    sidecar = launch(clover, flow)
    page.goto(f"{sidecar.public_url}/connect")
    allow(page, FIRST)
    assert_connected(page, sidecar, FIRST)
    page.reload()
    arrive(page, "Finished")
    assert clover.count("exchanges") == 1


@each_flow
@pytest.mark.parametrize("denial", ["error", "bare"])
def test_a_merchant_denies_and_starts_again(flow, denial, page, launch, simulate):
    sidecar = launch(simulate("--denial", denial), flow)
    page.goto(f"{sidecar.public_url}/connect")
    page.click("#deny")
    arrive(page, "Not approved", "start again and approve it")
    photograph(page, "denied")
    assert sidecar.states() == {}
    page.get_by_role("link", name="Start again").click()
    allow(page, FIRST)
    assert_connected(page, sidecar, FIRST)


@each_flow
@pytest.mark.parametrize("path", ["/", "/callback"])
@pytest.mark.parametrize("code", ["", "&code=v2"])
def test_a_launch_starts_a_fresh_flow_for_its_merchant(flow, path, code, page, launch, clover):
    sidecar = launch(clover, flow)
    site = sidecar.public_url + path
    page.goto(f"{clover.url}/appmarket/launch?merchant_id={SECOND}&redirect_uri={site}{code}")
    arrive(page, "Connect this app?", SECOND)
    assert page.locator(".shop").count() == 1
    assert clover.calls("/oauth/v2/token") == []
    allow(page, SECOND)
    assert_connected(page, sidecar, SECOND)


def test_launches_that_never_finish_are_stopped(page, sidecar):
    for title in ["Connect this app?"] * 3 + ["That did not work"]:
        page.goto(f"{sidecar.public_url}/callback?merchant_id={FIRST}")
        arrive(page, title)
    arrive(page, "That did not work", "Clover keeps sending you back")


@each_flow
def test_two_tabs_both_finish(flow, page, launch, clover):
    sidecar = launch(clover, flow)
    tabs = {FIRST: page, SECOND: page.context.new_page()}
    for tab in tabs.values():
        tab.goto(f"{sidecar.public_url}/connect")
    for merchant, tab in tabs.items():
        allow(tab, merchant)
        assert_connected(tab, sidecar, merchant)


@each_flow
def test_success_url_gets_the_two_ids_and_nothing_else(flow, page, launch, clover):
    sidecar = launch(clover, flow, connect={"success_url": f"{clover.url}/?from=sidecar"})
    page.goto(f"{sidecar.public_url}/connect")
    allow(page, FIRST)
    arrive(page, "Clover simulator")
    assert page.url == f"{clover.url}/?from=sidecar&merchant_id={FIRST}&employee_id=SIMEMPLOYEE01#"
    assert sidecar.states() == {FIRST: "connected"}


def test_a_merchant_who_is_not_allowed_can_choose_another(page, launch, clover):
    sidecar = launch(clover, merchants={"allow": [FIRST]})
    page.goto(f"{sidecar.public_url}/connect")
    allow(page, THIRD)
    arrive(page, "That did not work", "cannot be connected here")
    page.get_by_role("link", name="Start again").click()
    allow(page, FIRST)
    assert_connected(page, sidecar, FIRST)


@each_flow
def test_the_address_is_pasted_back_when_the_site_url_is_elsewhere(
    flow, page, launch, clover, start
):
    sidecar = launch(clover, flow, connect={"public_url": f"{clover.url}/elsewhere"})
    site = {"headers": {"content-type": "text/html"}, "body": '<link rel="icon" href="data:,">'}
    clover.control("POST", "faults", path="/elsewhere", status=200, **site)
    command = start("connect", **sidecar.variables)
    page.goto(command.said(CLOVERS_LINK).strip())
    with page.expect_navigation(url=re.compile("/elsewhere/callback")):
        allow(page, SECOND)
    command.type(page.url)
    command.said(f"Merchant {SECOND} is connected")
    assert sidecar.get(SECOND).json()["name"] == SHOPS[SECOND]


@each_flow
def test_connect_notices_a_browser_that_used_the_second_link_and_started_again(
    flow, page, launch, clover, start
):
    command = start("connect", **launch(clover, flow).variables)
    page.goto(command.said(CLOVERS_LINK).strip())
    allow(page, SECOND)
    arrive(page, "That did not work", "begun in another")
    page.get_by_role("link", name="Start again").click()
    allow(page, SECOND)
    command.said(f"Merchant {SECOND} is connected")


def test_every_page_suits_each_screen(page, sidecar):
    for name, path, title in [
        ("missing", "/nothing", "There is no such page"),
        ("bad-link", "/connect?merchant_id=no+id", "That did not work"),
        ("foreign", "/callback?state=other&code=other", "That did not work"),
        ("finished", "/callback?finished=1", "Finished"),
        ("front", "/", "Connect to Clover"),
    ]:
        page.goto(sidecar.public_url + path)
        arrive(page, title)
        photograph(page, name)
    page.get_by_role("link", name="Connect").click()
    arrive(page, "Connect this app?")
    photograph(page, "simulator")
    allow(page, FIRST)
    assert_connected(page, sidecar, FIRST)
    photograph(page, "connected")


def test_the_implicit_flow_says_that_it_needs_javascript(browser, launch, clover):
    sidecar = launch(clover, "implicit")
    with watched(browser, java_script_enabled=False) as (page, _):
        page.goto(f"{sidecar.public_url}/connect")
        allow(page, FIRST)
        arrive(page, "Connecting", "This step needs JavaScript")
        photograph(page, "no-javascript")
