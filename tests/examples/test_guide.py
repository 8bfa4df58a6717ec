"""The app in docs/guides/start.md does what the guide says, started as the guide starts it."""

import re

import pytest
import requests
from playwright.sync_api import expect

from demos import CASHIER, EXAMPLES, reserved_port
from harness import FIRST, PATIENCE, REPOSITORY, running, until
from pages import allow


@pytest.fixture
def port():
    with reserved_port() as reserved:
        yield reserved


def is_serving(url):
    try:
        return requests.get(f"{url}/orders", timeout=PATIENCE).status_code == 401
    except requests.ConnectionError:
        return False


def test_the_guides_app_connects_a_merchant_and_signs_a_cashier_in(browser, tmp_path, port):
    guide = (REPOSITORY / "docs/guides/start.md").read_text()
    [source] = re.findall(r"```js\n(.*?)```", guide, re.DOTALL)
    [command] = re.findall(r"^clover-sidecar (demo .*)$", guide, re.MULTILINE)
    (tmp_path / "server.mjs").write_text(source)
    (tmp_path / "node_modules").symlink_to(EXAMPLES / "node/node_modules")
    url = f"http://localhost:{port}"
    variables = {"PORT": port, "PUBLIC_URL": url, "SESSION_SECRET": "made-up"}
    arguments = command.replace("server.mjs", str(tmp_path / "server.mjs")).split()

    with running(tmp_path / "log", arguments, variables) as demo, browser.new_context() as context:
        try:
            until(lambda: is_serving(url))
            page = context.new_page()
            page.goto(f"{url}/launch?merchant_id={FIRST}")
            allow(page, FIRST)
            page.get_by_role("link", name="Connect this shop").click()
            allow(page, FIRST)
            expect(page.locator("body")).to_contain_text('"elements"')

            context.clear_cookies()
            page.goto(f"{url}/launch?merchant_id={FIRST}")
            allow(page, f"{FIRST}-{CASHIER}")
            expect(page.locator("body")).to_contain_text('"elements"')

            page.goto(f"{url}/connect")
            page.click("#deny")
            expect(page.locator("body")).to_contain_text("not approved")
        finally:
            demo.child.terminate()  # Unlike a kill, this reaches the app too.
            demo.child.wait(PATIENCE)
