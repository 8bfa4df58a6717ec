"""What merchants do in Chromium on the way to a grant, none of which is a mistake."""

import json
import shutil
import socket
from contextlib import ExitStack

import pytest

from harness import FIRST, SECOND, output, running, until
from pages import FLOWS, SITE, allow, arrive, photograph, watched

EXCHANGE = "/oauth/v2/token"
PHONE = {"viewport": {"width": 360, "height": 640}, "is_mobile": True, "has_touch": True}
each_flow = pytest.mark.parametrize("flow", FLOWS)


@pytest.fixture
def phone(browser):
    with watched(browser, ignore_https_errors=True, **PHONE) as (page, complaints):
        yield page
    assert complaints == []


@pytest.fixture
def behind_nginx(simulate, launch, tmp_path):
    """Starts a sidecar at https://SITE/clover, on ports that are free in this namespace."""
    base, stack = f"https://{SITE}/clover", ExitStack()

    def start(directives=""):
        sidecar = launch(simulate("--site-url", base), connect={"public_url": base})
        key, certificate, file = (tmp_path / name for name in ("key", "certificate", "nginx.conf"))
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc"]
        output([*request, "-subj", f"/CN={SITE}", "-keyout", key, "-out", certificate])
        file.write_text(f"""
            daemon off; master_process off; pid {tmp_path}/pid; error_log stderr; events {{}}
            http {{ access_log off; server {{
                listen 127.0.0.1:80; listen 127.0.0.1:443 ssl;
                ssl_certificate {certificate}; ssl_certificate_key {key};
                location /clover/ {{
                    proxy_pass http://127.0.0.1:{sidecar.connect_port}/;
                    proxy_set_header Host $host; {directives}
                }}
            }} }}""")
        nginx = shutil.which("nginx")
        assert nginx, "nginx is not on PATH"
        stack.enter_context(running(tmp_path / "nginx.log", ["-c", str(file)], {}, nginx))
        until(is_https_served)
        return sidecar

    with stack:
        yield start


def is_https_served():
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", 443)) == 0


@each_flow
def test_back_and_another_answer(flow, phone, launch, clover):
    sidecar = launch(clover, flow)
    phone.goto(f"{sidecar.public_url}/connect")
    for button, title in [
        ("#deny", "Not approved"),
        (f"#allow-{FIRST}", "Connected"),
        (f"#allow-{FIRST}", "Connected"),
        ("#deny", "Connected"),
    ]:
        phone.tap(button)
        arrive(phone, title)
        phone.go_back()
    assert sidecar.get(FIRST).ok


def test_a_duplicated_tab(phone, sidecar):
    phone.goto(f"{sidecar.public_url}/connect")
    twin = phone.context.new_page()
    twin.goto(phone.url)
    for tab in (phone, twin):
        allow(tab, FIRST)
        arrive(tab, "Connected", FIRST)


@each_flow
def test_a_slow_exchange_is_waited_for(flow, phone, launch, clover):
    sidecar = launch(clover, flow)
    clover.control("POST", "faults", path=EXCHANGE, effect="stall", after_acting=True, times=1)
    phone.goto(f"{sidecar.public_url}/connect")
    allow(phone, FIRST)
    phone.get_by_text("taking longer than usual").wait_for()
    clover.control("POST", "release")
    arrive(phone, "Connected", FIRST)
    assert clover.count("exchanges") == 1


def test_the_page_that_waits_suits_each_screen(page, sidecar, clover):
    clover.control("POST", "faults", path=EXCHANGE, effect="stall")
    page.goto(f"{sidecar.public_url}/connect")
    with page.expect_response(lambda reply: reply.status == 202) as waiting:
        allow(page, FIRST)
    # A copy without the header that reloads it holds still.
    still = page.context.new_page()
    still.set_content(waiting.value.text())
    arrive(still, "Connecting")
    photograph(still, "waiting")


def test_two_taps_while_clover_is_slow(phone, sidecar, clover):
    clover.control("POST", "faults", path=EXCHANGE, effect="stall", after_acting=True, times=1)
    phone.goto(f"{sidecar.public_url}/connect")
    # The page stays until the callback has answered, so its own timer can tap again. Chromium
    # ignores a quick second visit to the very same address.
    again = "() => { link.search += '&again=1'; link.click(); }"
    phone.eval_on_selector(
        f"#allow-{FIRST}", f"link => {{ link.click(); setTimeout({again}, 1000); }}"
    )
    arrive(phone, "Connected", FIRST)
    assert clover.count("consents") == 2
    clover.control("POST", "release")
    clover.control("POST", f"merchants/{FIRST}/revoke")
    assert sidecar.get(FIRST).ok


def test_prefetched_links_spoil_no_open_consent(browser, sidecar, clover):
    links = [f"{sidecar.public_url}/connect?merchant_id=SHOP{n}" for n in range(12)]
    body = "".join(f'<link rel="prefetch" href="{link}">' for link in links)
    body += f"<script>{json.dumps(links)}.forEach((link) => new Image().src = link)</script>"
    html = {"content-type": "text/html"}
    clover.control("POST", "faults", path="/list", status=200, headers=html, body=body)
    with watched(browser) as (page, _):
        page.goto(f"{sidecar.public_url}/connect")
        cookies = page.context.cookies()
        other, answered = page.context.new_page(), []
        other.on("response", lambda reply: answered.append(reply.status))
        # Cookies ignore ports, so to them this is the sidecar's own site.
        other.goto(clover.url.replace("127.0.0.1", "localhost") + "/list")
        until(lambda: other.title() is not None and answered.count(403) >= len(links))
        assert page.context.cookies() == cookies
        allow(page, FIRST)
        arrive(page, "Connected")


def test_four_locations_in_tabs(phone, simulate, launch):
    clover = simulate("--merchants", "4")
    sidecar = launch(clover)
    tabs = {f"SIMSHOP00000{n}": phone.context.new_page() for n in range(4)}
    for merchant, tab in tabs.items():
        query = f"merchant_id={merchant}&redirect_uri={sidecar.public_url}/connect"
        tab.goto(f"{clover.url}/appmarket/launch?{query}")
    for merchant, tab in tabs.items():
        allow(tab, merchant)
        arrive(tab, "Connected", merchant)


@pytest.mark.parametrize("path", ["/", "/connect", "/callback"])
def test_a_legacy_launchs_token_goes_no_further(path, page, launch, clover):
    sidecar = launch(clover, connect={"success_url": f"{clover.url}/"})
    page.goto(f"{sidecar.public_url}{path}?merchant_id={SECOND}#access_token=real")
    assert "real" not in page.url
    # Clover may redirect at once for an app that is installed, which passes a fragment on.
    page.goto(page.url.partition("#")[0] + "&approve=1#access_token=real")
    arrive(page, "Clover simulator")
    assert f"merchant_id={SECOND}" in page.url and "real" not in page.url


@pytest.mark.parametrize("directives", ["", "proxy_set_header X-Forwarded-Proto $scheme;"])
def test_beginning_on_plain_http(directives, phone, behind_nginx):
    behind_nginx(directives)
    phone.goto(f"http://{SITE}/clover/connect")
    allow(phone, FIRST)
    arrive(phone, "Connected", FIRST)
    assert [(it["path"], it["secure"]) for it in phone.context.cookies()] == [("/clover", True)]


@pytest.mark.parametrize("strip", ['proxy_set_header Cookie "";', "proxy_hide_header Set-Cookie;"])
def test_an_ingress_that_strips_the_cookie_is_named(strip, phone, behind_nginx):
    sidecar = behind_nginx(strip)
    phone.goto(f"https://{SITE}/clover/connect")
    allow(phone, FIRST)
    arrive(phone, "That did not work", "cookies allowed")
    phone.goto(sidecar.admin_url)
    arrive(phone, "clover-sidecar", "strips Cookie or Set-Cookie")
    photograph(phone, "status-cookie")
