"""Markup stays text, in every parameter of every page and in whatever Clover says."""

from urllib.parse import quote, urlencode

import pytest
import requests
from playwright.sync_api import expect

from harness import FIRST, PATIENCE, until
from pages import FLOWS, allow, arrive, watched

MARKUP = """"'></script></title><img id=planted src=x onerror=alert(1)><script>alert(2)</script>"""
CALLBACK = [
    "state",
    "code",
    "merchant_id",
    "client_id",
    "employee_id",
    "access_token",
    "error",
    "error_description",
    "finished",
]


def with_markup(names, **others):
    """Queries with markup in each parameter by itself, then in all, then as a name."""
    for chosen in [*([name] for name in names), names, [MARKUP]]:
        yield urlencode(others | dict.fromkeys(chosen, MARKUP))


def visit(page, url):
    page.goto(url, wait_until="commit")
    assert_unharmed(page)


def assert_unharmed(page):
    # The implicit flow's page is on its way to another.
    expect(page.get_by_role("heading", level=1).filter(has_not_text="Connecting")).to_be_visible()
    page.wait_for_load_state()
    assert page.locator("#planted, img, [onerror]").count() == 0


def test_these_checks_notice_markup_that_is_not_escaped(browser, clover):
    fault = {
        "status": 200,
        "headers": {"content-type": "text/html"},
        "body": f"<h1>A</h1>{MARKUP}",
    }
    clover.control("POST", "faults", path="/unescaped", **fault)
    with (
        watched(browser) as (page, complaints),
        pytest.raises(AssertionError, match="planted"),
    ):
        visit(page, f"{clover.url}/unescaped")
    assert {"opened a dialog: 2", f"loaded {clover.url}/x"} <= set(complaints)


@pytest.mark.parametrize("flow", FLOWS)
def test_in_the_connect_pages(flow, page, launch, clover):
    base = launch(clover, flow).public_url
    for path in ("/", "/connect"):
        for query in with_markup(["merchant_id", "moved"]):
            visit(page, f"{base}{path}?{query}")
    visit(page, f"{base}/{quote(MARKUP)}")
    for separator in "?#" if flow == "implicit" else "?":
        for query in with_markup([*CALLBACK, "waiting"]):
            visit(page, f"{base}/callback{separator}{query}")


@pytest.mark.parametrize("flow", FLOWS)
def test_in_a_callback_with_the_right_state(flow, page, launch, clover):
    base = launch(clover, flow).public_url
    for name in CALLBACK[1:]:
        page.goto(f"{base}/connect")
        state = page.evaluate("new URLSearchParams(location.search).get('state')")
        genuine = {
            "state": state,
            "merchant_id": FIRST,
            "code": "a",
            "access_token": "a",
        }
        visit(page, f"{base}/callback?{urlencode(genuine | {name: MARKUP})}")
        assert "begun in another" not in page.inner_text("main")


def test_in_the_status_page(page, sidecar):
    sidecar.connect(FIRST)
    for query in with_markup(["search", "state", "page"]):
        visit(page, f"{sidecar.admin_url}/?{query}")
    visit(page, f"{sidecar.admin_url}/?{urlencode({'search': MARKUP})}")
    assert page.get_by_role("searchbox").input_value() == MARKUP


def test_in_a_failed_calls_path_and_key(page, sidecar):
    url = f"{sidecar.connect(FIRST).url}/v3/merchants/{FIRST}/%3Cimg%20id"
    requests.post(url, headers={"Idempotency-Key": MARKUP}, timeout=PATIENCE)
    visit(page, f"{sidecar.admin_url}/?merchant={FIRST}")
    arrive(page, FIRST, MARKUP)


def test_in_what_clover_says(page, sidecar, clover):
    sidecar.connect(FIRST)
    for path in ("/oauth/v2/token", "/oauth/v2/refresh"):
        clover.control("POST", "faults", path=path, status=500, body=MARKUP)
    page.goto(f"{sidecar.public_url}/connect")
    allow(page, FIRST)
    arrive(page, "That did not work", "wait a moment")
    assert_unharmed(page)

    clover.control("POST", f"merchants/{FIRST}/expire")
    sidecar.get(FIRST)
    error = until(lambda: sidecar.status()["merchants"][0]["last_error"])
    visit(page, sidecar.admin_url)
    assert error in page.inner_text("tbody")


def test_in_the_simulator(page, clover):
    genuine = {"client_id": clover.app_id, "redirect_uri": clover.url}
    names = [
        *genuine,
        "merchant_id",
        "state",
        "code",
        "code_challenge",
        "response_type",
    ]
    for path in ("/oauth/v2/authorize", "/oauth/authorize", "/appmarket/launch"):
        for query in with_markup(names, **genuine):
            visit(page, f"{clover.url}{path}?{query}")
    visit(
        page,
        f"{clover.url}/oauth/v2/authorize?{urlencode(genuine | {'merchant_id': MARKUP})}",
    )
    arrive(page, "Unknown merchant", MARKUP)
