"""Both example apps behave alike, in Chromium. Start these with `run`."""

import re
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from typing import Any

import pytest
import requests
from playwright.sync_api import expect

from demos import CASHIER, EXAMPLES, OWNER, ask, demo_of, press
from harness import FIRST, PATIENCE, SECOND, SHOPS, THIRD, until
from pages import allow, arrive, photograph, watched

MARKUP = "<img src=x onerror=alert(1)>"
WEBHOOK_AUTH = "made-up-auth"


@pytest.fixture(params=["node", "python"])
def name(request):
    return request.param


@pytest.fixture
def start_demo(name, tmp_path):
    with ExitStack() as stack:
        yield lambda *switches, **variables: stack.enter_context(
            demo_of(name, tmp_path / "demo.log", switches, **variables)
        )


@pytest.fixture
def demo(start_demo):
    return start_demo()


@pytest.fixture
def other(browser):
    """Somebody else's browser."""
    with watched(browser) as (page, complaints):
        yield page
    assert complaints == []


def button(page, text):
    return page.get_by_role("button", name=text)


def pay(page):
    """Returns the charge's id."""
    press(page, "Pay")
    arrive(page, "Paid")
    return page.inner_text("main p").removeprefix("The charge is ").removesuffix(".")


def submit(page, url, **form):
    """Posts a form that no page offered, with this browser's cookie. Returns the status."""
    return page.request.post(url, form=form, max_redirects=0).status


def post_webhook(demo, merchants, auth, object_id="A:SIMULATEDAPP1"):
    events = [{"objectId": object_id, "type": "DELETE", "ts": 1}]
    body: dict[str, Any] = {"appId": "SIMULATEDAPP1", "merchants": dict.fromkeys(merchants, events)}
    headers = {"X-Clover-Auth": auth} if auth else {}
    return requests.post(f"{demo.url}/webhook", json=body, headers=headers, timeout=PATIENCE)


def test_connecting_and_signing_in_take_under_25_lines(name):
    [source] = (EXAMPLES / name).glob("app.*")
    part = source.read_text().split("--- Connect and sign in\n")[1].split("---")[0]
    code = [line for line in part.splitlines() if not re.match(r"\s*(#|//|/\*\*|$)", line)]
    assert '/consents"' in part and '/consents/finish"' in part
    assert len(code) < 25


def test_a_user_connects_and_disconnects(demo, page):
    page.goto(demo.url)
    photograph(page, f"example-{demo.name}-log-in")
    assert submit(page, f"{demo.url}/connect") == 403
    demo.connect(page, SECOND, "first user")
    photograph(page, f"example-{demo.name}-shop")
    assert demo.states() == {SECOND: "connected"}
    cookies = page.context.cookies()
    assert cookies and all(c["httpOnly"] for c in cookies)
    # Chromium reports a cookie with no SameSite as Lax, so the header is what counts.
    login = requests.post(
        f"{demo.url}/login", {"user": "x"}, allow_redirects=False, timeout=PATIENCE
    )
    assert "samesite=lax" in login.headers["Set-Cookie"].lower()

    page.get_by_role("link", name="Your shops").click()
    arrive(page, "Your shops", SECOND)
    photograph(page, f"example-{demo.name}-home")
    page.get_by_role("link", name=SECOND).click()
    press(page, "Disconnect")
    arrive(page, "Your shops")
    assert SECOND not in page.inner_text("main")
    assert demo.states() == {}


def test_a_denial_connects_nobody_and_a_passing_failure_is_mended_by_a_reload(demo, page):
    demo.log_in(page, "first user")
    press(page, "Connect a shop")
    page.click("#deny")
    arrive(page, "That did not work", "approv")
    assert demo.states() == {}

    demo.control("POST", "faults", path="/oauth/v2/token")
    page.get_by_role("link", name="Back").click()
    press(page, "Connect a shop")
    allow(page, FIRST)
    arrive(page, "Something went wrong", "Reload")
    demo.control("DELETE", "faults")
    page.reload()
    arrive(page, SHOPS[FIRST], "You connected this shop")


def test_going_back_and_approving_again_ends_at_the_shop(demo, page):
    demo.connect(page, SECOND, "first user")
    page.go_back()
    allow(page, SECOND)
    arrive(page, SHOPS[SECOND], "You connected this shop")


def test_a_forwarded_callback_connects_nobody(demo, page, other):
    demo.log_in(page, "first user")
    press(page, "Connect a shop")
    arrive(page, "Connect this app?")
    approval = f"{page.url}&merchant_id={FIRST}&approve=1"
    link = requests.get(approval, allow_redirects=False, timeout=PATIENCE).headers["Location"]

    demo.log_in(other, "second user")
    other.goto(link)
    arrive(other, "That did not work")
    other.goto(demo.url)
    press(other, "Connect a shop")  # Now with an attempt of their own.
    arrive(other, "Connect this app?")
    other.goto(link)
    arrive(other, "That did not work")
    assert demo.states() == {}

    page.goto(link)
    arrive(page, SHOPS[FIRST], "You connected this shop")


def test_a_cashier_signs_in_and_leaves_the_owners_token(demo, page, other):
    demo.connect(page, FIRST, "first user")
    demo.launch(other, FIRST)
    arrive(other, SHOPS[FIRST], f"signed you in as {CASHIER}")
    assert demo.read(FIRST, "/employees/current")["id"] == OWNER

    expect(button(other, "Disconnect")).to_have_count(0)
    assert submit(other, f"{demo.url}/shops/{FIRST}/disconnect") == 403
    assert pay(other) in demo.payments(FIRST)
    page.reload()
    arrive(page, SHOPS[FIRST], "You connected this shop")


def test_a_launch_after_a_disconnect_does_not_reconnect(demo, page):
    demo.connect(page, FIRST, "first user")
    press(page, "Disconnect")
    arrive(page, "Your shops")
    page.goto(f"{demo.url}/?merchant_id=no+id")
    arrive(page, "That did not work", "The link is wrong")
    demo.launch(page, FIRST)
    arrive(page, FIRST, "not_connected")
    assert demo.states() == {}
    expect(button(page, "Pay")).to_have_count(0)

    press(page, "Connect this shop")
    allow(page, FIRST)
    arrive(page, SHOPS[FIRST], "You connected this shop")
    assert demo.states() == {FIRST: "connected"}


def test_an_employee_whom_clover_will_not_name_signs_in(start_demo, page):
    demo = start_demo("--denied", "employees", CONNECTED="1")
    demo.launch(page, FIRST)
    arrive(page, SHOPS[FIRST], "signed you in as an employee")


def test_the_job_reads_every_order_of_every_shop_despite_one_failure(start_demo):
    demo = start_demo("--orders-yesterday", "230", CONNECTED="3")
    demo.control("POST", "faults", path="/v3/merchants/*/orders", merchant=SECOND)
    days, done = set(), None
    while (today := datetime.now(UTC).date()) not in days:  # Again if midnight came between.
        days.add(today)
        demo.control("POST", "reset")
        done = demo.paste("Run the job")
    assert done and done.returncode == 1
    assert done.stderr.startswith(f"{SECOND} failed")
    assert {call["headers"].get("priority") for call in demo.calls("/v3")} == {"u=7"}

    expected = []
    for merchant in (FIRST, THIRD):
        orders = demo.read(merchant, "/orders?limit=1000")["elements"]
        totals = [
            order["total"]
            for order in orders
            if datetime.fromtimestamp(order["createdTime"] / 1000, UTC).date()
            == today - timedelta(days=1)
        ]
        assert 100 < len(totals) < len(orders) < 1000
        expected.append(f"{merchant}: {len(totals)} orders, total {sum(totals) / 100:.2f}")
    assert done.stdout.splitlines() == expected


def test_the_job_pages_through_the_merchants_and_skips_one_that_uninstalled(start_demo):
    demo = start_demo("--shop-orders", "1", CONNECTED="103")
    assert demo.paste("Uninstall").returncode == 0
    until(lambda: demo.states()[FIRST] == "consent_required")
    done = demo.paste("Run the job")
    assert (done.returncode, done.stderr) == (0, "")
    reported = [line.partition(":")[0] for line in done.stdout.splitlines()]
    assert reported == [f"SIMSHOP{n:06}" for n in range(1, 103)]


def test_a_charge_lands_once_in_the_right_shop_and_a_decline_is_shown(demo, page):
    demo.connect(page, SECOND, "first user")
    demo.connect(page, FIRST)
    before = {merchant: demo.payments(merchant) for merchant in SHOPS}
    page.goto(f"{demo.url}/shops/{SECOND}")
    page.get_by_label("Test card").select_option("declined")
    press(page, "Pay")
    arrive(page, "Declined", "The card was declined")
    photograph(page, f"example-{demo.name}-declined")

    page.get_by_role("link", name="Back").click()
    page.set_extra_http_headers({"X-Forwarded-For": "192.0.2.1"})  # No proxy vouches for it.
    charge = pay(page)
    page.reload()
    arrive(page, "Paid", charge)
    page.get_by_role("link", name="Back").click()
    next_charge = pay(page)

    assert charge != next_charge
    assert demo.payments(SECOND) == before[SECOND] | {charge: 300, next_charge: 300}
    assert demo.payments(FIRST) == before[FIRST]
    addresses = [call["headers"]["x-forwarded-for"] for call in demo.calls("/v1/charges")]
    assert addresses == ["127.0.0.1"] * 4


def test_behind_a_proxy_a_charge_whose_reply_was_lost_is_not_made_twice(start_demo, page):
    demo = start_demo(PROXY_HOPS="1")
    demo.connect(page, FIRST, "first user")
    before = demo.payments(FIRST)
    demo.control("POST", "faults", path="/v1/charges", effect="hang_up", after_acting=True, times=1)
    page.set_extra_http_headers({"X-Forwarded-For": "192.0.2.1, 192.0.2.2"})
    press(page, "Pay")
    arrive(page, "Something went wrong", "Reload")
    [charge] = demo.payments(FIRST).keys() - before
    page.reload()
    arrive(page, "Paid", charge)
    assert demo.payments(FIRST).keys() - before == {charge}
    assert demo.calls("/v1/charges")[-1]["headers"]["x-forwarded-for"] == "192.0.2.2"


def test_nobody_can_name_another_tenants_merchant(demo, page, other):
    def assert_kept_out():
        demo.control("POST", "reset")
        key = "00000000-0000-4000-8000-000000000000"
        for shop in (FIRST, f"{SECOND}%2F..%2F{FIRST}"):
            assert other.request.get(f"{demo.url}/shops/{shop}").status == 404
            assert submit(other, f"{demo.url}/shops/{shop}/checkout", key=key) == 404
            assert submit(other, f"{demo.url}/shops/{shop}/disconnect") == 404
        assert FIRST not in other.request.get(demo.url).text()
        assert demo.calls("/v") == []

    demo.connect(page, FIRST, "first user")
    assert_kept_out()
    other.goto(f"{demo.url}/?merchant_id={FIRST}&employee_id={OWNER}")  # A launch, unconfirmed.
    arrive(other, "Connect this app?")
    assert_kept_out()
    demo.connect(other, SECOND, "second user")
    assert_kept_out()
    other.context.clear_cookies()
    demo.launch(other, SECOND)
    arrive(other, SHOPS[SECOND], CASHIER)
    assert_kept_out()
    assert demo.states() == {FIRST: "connected", SECOND: "connected"}


def test_text_from_users_and_from_clover_is_escaped(demo, page):
    demo.connect(page, FIRST, MARKUP)
    ask("POST", f"{demo.sidecar}/v3/merchants/{FIRST}", {"name": MARKUP})
    page.reload()
    arrive(page, MARKUP)
    decline = f'{{"error": {{"message": "{MARKUP}"}}}}'
    demo.control("POST", "faults", path="/v1/charges", status=402, body=decline)
    press(page, "Pay")
    arrive(page, "Declined", MARKUP)
    page.goto(demo.url)
    arrive(page, "Your shops", MARKUP)


def test_forged_webhooks_disconnect_nobody(start_demo):
    demo = start_demo(CONNECTED="1")
    verification = {"verificationCode": "made-up-code"}
    assert requests.post(f"{demo.url}/webhook", json=verification, timeout=PATIENCE).ok
    demo.process.said("verification code: .made-up-code")

    demo.control("POST", "reset")
    for auth in (None, "wrong", "é"):
        assert post_webhook(demo, [FIRST], auth).status_code == 401
    assert post_webhook(demo, [f"{FIRST}/check?", f"x/../{FIRST}"], WEBHOOK_AUTH).ok
    assert post_webhook(demo, [FIRST], WEBHOOK_AUTH, object_id="O:SIMORDER00001").ok
    assert demo.calls("/") == []

    # Even the right header only makes the sidecar ask. It has never heard of the third shop.
    assert post_webhook(demo, [THIRD, FIRST], WEBHOOK_AUTH).ok
    assert {call["merchant"] for call in demo.calls("/")} == {FIRST}
    assert demo.states() == {FIRST: "connected"}


@pytest.mark.parametrize("survives", ["false", "true"])
def test_an_uninstall_is_noticed_and_the_shop_can_reinstall(survives, start_demo, page):
    demo = start_demo("--access-survives-uninstall", survives)
    demo.connect(page, FIRST, "first user")
    assert demo.paste("Uninstall").returncode == 0
    until(lambda: demo.states() == {FIRST: "consent_required"})  # Only the webhook can tell.
    page.reload()
    expect(page.locator("#state")).to_have_text("consent_required")

    press(page, "Connect this shop")
    allow(page, FIRST)
    expect(page.locator("#state")).to_have_text("connected")
    assert post_webhook(demo, [FIRST], WEBHOOK_AUTH).ok  # The same news, late.
    assert pay(page) in demo.payments(FIRST)
