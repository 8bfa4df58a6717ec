"""What the questions share: the test merchant's grant, and the steps that several of them take."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast
from urllib.parse import quote, urlencode

from clover import Clover, Reply, Request, Unsettled
from person import Person, Query
from settings import Settings

T = TypeVar("T")

V2_PAGE, LEGACY_PAGE = "/oauth/v2/authorize", "/oauth/authorize"
TOKEN_PATH = "/oauth/v2/token"
# The start of every state that we send, by which an old callback differs from a launch.
OUR_STATE = "live-check-"


class Session:
    """Starts with one consent, and keeps the latest pair of that grant."""

    def __init__(self, settings: Settings, clover: Clover, person: Person) -> None:
        self.settings, self.clover, self.person = settings, clover, person
        self.client_id = {"client_id": settings.app_id}
        self.client_secret = {"client_secret": settings.app_secret}
        self.merchant = ""
        # The refresh token of every later grant, oldest first.
        self.other_grants: list[str] = []
        self.results: dict[object, object] = {}

        self.first_callback = self.approve()
        self.merchant = self.first_callback.get("merchant_id", "")
        if not self.merchant:
            raise Unsettled("the callback named no merchant")
        self.shop = f"/v3/merchants/{quote(self.merchant, safe='')}"
        fields = {**self.client_id, **self.client_secret, "code": self.first_callback["code"]}
        self.first_pair = clover.send(Request.json(TOKEN_PATH, fields))
        self.keep(self.first_pair)
        self.require_working_token(self.access_token)

    def keep(self, pair: Reply) -> None:
        self.access_token, self.refresh_token = map(pair.text, ["access_token", "refresh_token"])

    def link(self, page: str, **extra: str) -> tuple[str, str]:
        """Returns a link to a consent page, and its state."""
        state = OUR_STATE + secrets.token_hex(4)
        query = {**self.client_id, "redirect_uri": self.person.callback, "state": state, **extra}
        if self.merchant:
            query["merchant_id"] = self.merchant
        return f"{self.settings.authorize}{page}?{urlencode(query)}", state

    def approve(self, page: str = V2_PAGE, **extra: str) -> Query:
        """Asks for a consent, and returns the callback's query, which has a code."""
        link, state = self.link(page, **extra)
        # A launch can bring a code too, but no state. The legacy page may not return the state.
        states = [state, None] if page == LEGACY_PAGE else [state]
        task = f"Open this link, and approve as the test merchant.\n   {link}"
        return self.person.ask(task, lambda it: "code" in it and it.get("state") in states)

    def exchange(self, code: str, path: str = TOKEN_PATH, **proof: str) -> Reply:
        reply = self.clover.send(Request.json(path, {**self.client_id, "code": code, **proof}))
        if reply.status == 200 and "refresh_token" in reply.fields:
            self.other_grants.append(reply.text("refresh_token"))
        return reply

    def refresh_request(self, token: str) -> Request:
        return Request.json("/oauth/v2/refresh", {**self.client_id, "refresh_token": token})

    def read_merchant(self, token: str) -> Reply:
        return self.clover.send(Request.read(self.shop, token))

    def require_working_token(self, token: str) -> None:
        """Checks a token before it is put to a test, so that a later 401 has only one meaning."""
        status = self.read_merchant(token).status
        if status != 200:
            advice = f"; {needs_permission('Merchant')}" if status == 401 else ""
            raise Unsettled(f"a new token got {status}{advice}")


def needs_permission(name: str) -> str:
    return f"give the app the {name} read permission, and uninstall and reinstall it"


def once(step: Callable[[Session], T]) -> Callable[[Session], T]:
    """Makes a step run once, however many questions depend on it, and even if it fails."""

    @wraps(step)
    def remembered(session: Session) -> T:
        if step not in session.results:
            try:
                session.results[step] = step(session)
            except Unsettled as reason:
                session.results[step] = reason
        result = session.results[step]
        if isinstance(result, Unsettled):
            raise result
        return cast(T, result)

    return remembered
