"""The operator's page, in Chromium."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from harness import FIRST, SECOND, THIRD, until
from pages import SCREENSHOTS, allow, arrive, photograph


def shown(page):
    return page.locator("tbody td:first-child").all_inner_texts()


def follow(page, role, name):
    with page.expect_navigation():
        page.get_by_role(role, name=name, exact=True).click()


def lose_grant(sidecar, merchant):
    sidecar.clover.control("POST", f"merchants/{merchant}/uninstall")
    assert sidecar.get(merchant).json()["error"]["code"] == "consent_required"


@pytest.fixture
def seeds(tmp_path):
    """Merchants with a static token, which is never sent."""

    def seed(id):
        (tmp_path / f"token-{id}").write_text(f"static-token-that-is-never-sent-{id}")
        return {"id": id, "api_token_file": f"token-{id}"}

    return lambda ids: {"seeds": [seed(id) for id in ids]}


def test_the_connect_button_leads_to_a_first_row(page, sidecar):
    page.goto(sidecar.admin_url)
    arrive(page, "clover-sidecar", f"Site URL at Clover must cover {sidecar.public_url}/callback")
    photograph(page, "status-empty")
    follow(page, "link", "Connect a merchant")
    allow(page, SECOND)
    arrive(page, "Connected")
    page.goto(sidecar.admin_url)
    assert shown(page) == [SECOND]
    assert page.inner_text("[data-label=State]") == "Connected"


def test_a_merchant_who_needs_consent_has_a_link_of_its_own(page, sidecar):
    lose_grant(sidecar.connect(FIRST, SECOND), SECOND)
    page.goto(sidecar.admin_url)
    assert shown(page) == [SECOND, FIRST]
    link = page.inner_text("tbody .address")
    follow(page, "link", SECOND)
    arrive(page, SECOND, "probably uninstalled")
    assert "Token expires" not in page.inner_text("main")
    assert page.inner_text(".address") == link
    photograph(page, "merchant-lapsed")
    page.goto(link)
    assert page.locator(".shop").count() == 1
    allow(page, SECOND)
    arrive(page, "Connected")
    assert sidecar.states() == {FIRST: "connected", SECOND: "connected"}


def test_the_page_keeps_itself_current_and_says_when_it_cannot(page, sidecar):
    page.goto(sidecar.connect(FIRST).admin_url)
    drawn = page.inner_text("footer time")
    page.get_by_role("searchbox").fill("half typed")
    sidecar.connect(SECOND)
    expect(page.locator("tbody tr")).to_have_count(2)
    assert page.inner_text("footer time") > drawn
    assert page.get_by_role("searchbox").input_value() == "half typed"

    page.evaluate("() => { window.fetch = () => Promise.reject(); }")
    expect(page.get_by_text("this page is out of date")).to_be_visible()


def test_ten_thousand_merchants_are_searched_filtered_and_paged(page, launch, clover, seeds):
    ids = [f"BULK{n:09}" for n in range(9998)]
    sidecar = launch(clover, merchants=seeds(ids)).connect(FIRST, SECOND)
    lose_grant(sidecar, SECOND)

    assert len(page.goto(sidecar.admin_url).body()) < 40_000
    assert shown(page) == [SECOND, FIRST, *ids[:48]]
    follow(page, "link", "Next")
    assert shown(page) == ids[48:98]
    assert "10000 found · page 2 of 200" in page.inner_text("nav")
    photograph(page, "status-many")

    page.get_by_role("searchbox").fill(" bulk0000012 ")
    page.get_by_label("State").select_option(label="Static token (9998)")
    follow(page, "button", "Show")
    assert shown(page) == ids[1200:1250]
    follow(page, "link", "Next")
    assert shown(page) == ids[1250:1300]
    assert page.get_by_role("link", name="Next").count() == 0
    follow(page, "link", "Previous")
    assert shown(page) == ids[1200:1250]

    page.get_by_label("State").select_option(label="Needs consent (1)")
    follow(page, "button", "Show")
    arrive(page, "clover-sidecar", "No merchant matches")
    page.get_by_role("searchbox").clear()
    follow(page, "button", "Show")
    assert shown(page) == [SECOND]

    page.goto(f"{sidecar.admin_url}/?page=999999")
    assert shown(page) == ids[-50:]


def test_status_page_in_use(page, simulate, launch, seeds):
    clover = simulate("--merchants", "6")
    fourth, fifth, sixth = (f"SIMSHOP00000{n}" for n in range(3, 6))
    sidecar = launch(clover, merchants=seeds([fifth]), limits={"max_wait": "5m"})
    sidecar.connect(FIRST, SECOND, THIRD, fourth, sixth)
    lose_grant(sidecar, THIRD)
    clover.control("POST", "faults", path="/oauth/v2/refresh", merchant=fourth)
    clover.control("POST", f"merchants/{fourth}/expire")
    assert sidecar.get(fourth).json()["error"]["code"] == "token_unavailable"

    clover.control("POST", "faults", path="/v1/charges", merchant=sixth, times=3)
    charges = [sidecar.charge(sixth, "4242424242424242", f"order-{n}") for n in range(1041, 1044)]
    assert sidecar.charge(sixth, "4000000000000002", "order-1044").status_code == 402

    # Four of these get the merchant's slots and stall there, and the rest queue.
    clover.control("POST", "faults", path="/v3/merchants/*/orders", effect="stall")
    with ThreadPoolExecutor(12) as pool:
        calls = [pool.submit(sidecar.get, FIRST, "/orders") for _ in range(12)]
        try:
            until(lambda: len(clover.calls("/v3/merchants/*/orders")) == 4)
            until(lambda: sidecar.status()["traffic"]["queued"] == 8)
            assert all(sidecar.get(SECOND).ok for _ in range(10))
            # The failing merchant's refresh is sometimes a fifth call in flight.
            until(lambda: page.goto(sidecar.admin_url) and "4 of 10" in page.inner_text(".tiles"))
            # A hidden page stays as it was drawn.
            page.evaluate("Object.defineProperty(document, 'hidden', { value: true }).hidden")
        finally:
            clover.control("DELETE", "faults")
    assert all(call.result().ok for call in calls)

    expect(page.locator(".tiles span")).to_contain_text(["of 50", "4 of 10", "8 of 1500"])
    states = page.locator("[data-label=State]").all_inner_texts()
    assert list(zip(shown(page), states, strict=True)) == [
        (THIRD, "Needs consent"),
        (fourth, "Refresh failing"),
        (sixth, "Connected Calls failing"),
        (FIRST, "Connected"),
        (SECOND, "Connected"),
        (fifth, "Static token"),
    ]
    page.set_viewport_size({"width": 1040, "height": 400})
    page.screenshot(path=SCREENSHOTS / "status.png", full_page=True)
    photograph(page, "status")

    page.get_by_label("State").select_option(label="Calls failing (1)")
    follow(page, "button", "Show")
    follow(page, "link", sixth)
    arrive(page, sixth, charges[0].headers["Clover-Sidecar-Request-Id"])
    assert page.locator("article").count() == 4
    photograph(page, "merchant")
