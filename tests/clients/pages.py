"""What the browser's tests share: a watch on the page, a merchant's clicks, and pictures."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal
from urllib.parse import urlsplit

from playwright.sync_api import Browser, ConsoleMessage, Dialog, Page, Request, expect

from harness import PATIENCE, REPOSITORY

# The browser finds this name on loopback. Unlike localhost, it gets no Secure cookie over HTTP.
SITE = "shop.test"
FLOWS = ["code", "pkce", "implicit"]
SCREENSHOTS = REPOSITORY / "target/screenshots"
SCHEMES: list[Literal["light", "dark"]] = ["light", "dark"]
WIDTHS = {"phone": 360, "wide": 1100}


@contextmanager
def watched(browser: Browser, **options: Any) -> Iterator[tuple[Page, list[str]]]:
    """A page in a new profile, and a list of what went wrong in it. It may fetch only itself."""
    complaints: list[str] = []
    documents: set[str] = set()

    def on_request(request: Request) -> None:
        is_local = urlsplit(request.url).hostname in ("localhost", "127.0.0.1", SITE)
        if is_local and request.is_navigation_request():
            documents.add(request.url.partition("#")[0])
        elif request.resource_type != "fetch" or request.url != request.frame.url:
            complaints.append(f"loaded {request.url}")

    def on_console(message: ConsoleMessage) -> None:
        # Chromium logs the status of a failure page as if it were a fault in that page.
        is_own_status = message.location["url"].partition("#")[0] in documents
        if not (is_own_status and "the server responded with a status of" in message.text):
            complaints.append(f"logged {message.text}")

    def on_dialog(dialog: Dialog) -> None:
        complaints.append(f"opened a dialog: {dialog.message}")
        dialog.dismiss()

    with browser.new_context(**options) as context:
        context.set_default_timeout(PATIENCE * 1000)
        context.on("request", on_request)
        context.on("console", on_console)
        context.on("dialog", on_dialog)
        context.on("weberror", lambda error: complaints.append(f"threw {error.error}"))
        yield context.new_page(), complaints


def arrive(page: Page, title: str, text: str = "") -> None:
    """Waits for the page with this heading, which must hold the text."""
    expect(page.get_by_role("heading", level=1)).to_have_text(title)
    page.wait_for_load_state()
    assert text in page.inner_text("main")


def allow(page: Page, merchant: str) -> None:
    """Approves the app on the simulator's consent page."""
    page.click(f"#allow-{merchant}")


def photograph(page: Page, name: str) -> None:
    """Saves the page light and dark, phone and wide, and checks that it suits each."""
    for size, width in WIDTHS.items():
        page.set_viewport_size({"width": width, "height": 640})
        pictures = set()
        for scheme in SCHEMES:
            page.emulate_media(color_scheme=scheme)
            path = SCREENSHOTS / f"{name}-{size}-{scheme}.png"
            pictures.add(page.screenshot(path=path, full_page=True))
        assert len(pictures) == len(SCHEMES), "the page ignores the colour scheme"
        assert page.evaluate("document.documentElement.scrollWidth") <= width, "it scrolls sideways"
