"""Questions that each need consents of their own: PKCE, the legacy flow, denial, uninstalling."""

from __future__ import annotations

import secrets
import time
from base64 import urlsafe_b64encode
from collections.abc import Callable
from hashlib import sha256
from urllib.parse import urlencode

from clover import Reply, Request, Unsettled
from person import Query
from session import LEGACY_PAGE, OUR_STATE, TOKEN_PATH, V2_PAGE, Session, once
from tokens import SETTLING_TIME, SURVIVES

ENCODINGS: dict[str, Callable[[bytes], str]] = {
    "base64url, as in RFC 7636": lambda digest: urlsafe_b64encode(digest).decode().rstrip("="),
    "hexadecimal": bytes.hex,
}
LEGACY_REQUESTS: dict[str, Callable[[dict[str, str]], Request]] = {
    "a query": lambda fields: Request(f"/oauth/token?{urlencode(fields)}", {}),
    "a form": lambda fields: Request.form("/oauth/token", fields),
}
MOST_GRANTS = 25
SIGN_IN_PATH = f"{TOKEN_PATH}?no_refresh_token=true"


def local_site_url(session: Session) -> str:
    """Does the sandbox accept an `http://` Site URL on loopback?"""
    if not session.person.is_listening:
        raise Unsettled("this app's Site URL is not one")
    # The session exists, so the first callback has arrived.
    return "Yes"


def exchange_with_verifier(
    session: Session, encoding: str, path: str = TOKEN_PATH, **more_proof: str
) -> Reply:
    verifier = secrets.token_urlsafe(48)
    challenge = ENCODINGS[encoding](sha256(verifier.encode()).digest())
    code = session.approve(code_challenge=challenge)["code"]
    return session.exchange(code, path, code_verifier=verifier, **more_proof)


@once
def pkce(session: Session) -> str:
    """How is the PKCE challenge encoded?"""
    for encoding in ENCODINGS:
        if exchange_with_verifier(session, encoding).is_accepted():
            return encoding
    raise Unsettled("Clover refused both base64url and hexadecimal")


def secret_with_verifier(session: Session) -> str:
    """May a secret and a verifier go together?"""
    return exchange_with_verifier(session, pkce(session), **session.client_secret).yes_or_no()


def sign_in(session: Session) -> str:
    """Does `no_refresh_token=true` give an access token alone?"""
    reply = session.exchange(session.approve()["code"], SIGN_IN_PATH, **session.client_secret)
    reply.text("access_token")
    return "No" if reply.fields.get("refresh_token") else "Yes"


def sign_in_with_pkce(session: Session) -> str:
    """What does `no_refresh_token=true` give with PKCE?"""
    reply = exchange_with_verifier(session, pkce(session), SIGN_IN_PATH)
    if not reply.is_accepted():
        return f"A refusal ({reply.describe()})"
    reply.text("access_token")
    return "A pair" if reply.fields.get("refresh_token") else "An access token alone"


def exchange_as_legacy(session: Session, page: str, place: str) -> Reply:
    fields = {**session.client_id, **session.client_secret, "code": session.approve(page)["code"]}
    return session.clover.send(LEGACY_REQUESTS[place](fields))


@once
def legacy_replies(session: Session) -> dict[str, Reply]:
    """Tries a legacy exchange with its fields in each place."""
    return {it: exchange_as_legacy(session, LEGACY_PAGE, it) for it in LEGACY_REQUESTS}


def legacy_tokens(session: Session) -> dict[str, str]:
    replies = legacy_replies(session).items()
    tokens = {it: reply.text("access_token") for it, reply in replies if reply.status == 200}
    if not tokens:
        raise Unsettled("Clover gave this app no legacy token")
    return tokens


def latest_legacy_token(session: Session) -> str:
    return list(legacy_tokens(session).values())[-1]


def legacy_fields(session: Session) -> str:
    """Does the legacy exchange read a query or a form?"""
    if all([reply.is_accepted() for reply in legacy_replies(session).values()]):
        return "Both"
    return f"Only {next(iter(legacy_tokens(session)))}"


def crossed_code(session: Session) -> str:
    """Does a v2 code work at the legacy token endpoint?"""
    place = next(iter(legacy_tokens(session)))
    return exchange_as_legacy(session, V2_PAGE, place).yes_or_no()


def migrate(session: Session) -> Reply:
    """Returns the new pair, or the refusal of either step."""
    fields = {
        "merchant_uuid": session.merchant,
        "app_uuid": session.settings.app_id,
        "auth_token": latest_legacy_token(session),
    }
    reply = session.clover.send(Request.json("/oauth/token/migrate_v2", fields))
    if not reply.is_accepted():
        return reply
    return session.exchange(reply.text("authorization_code"), **session.client_secret)


@once
def migration(session: Session) -> str:
    """May this app migrate a legacy token?"""
    session.require_working_token(latest_legacy_token(session))
    return migrate(session).yes_or_no()


def migrated_token(session: Session) -> str:
    """Does a legacy token survive its migration?"""
    if migration(session) != "Yes":
        raise Unsettled("the migration was refused")
    time.sleep(SETTLING_TIME)
    return session.read_merchant(latest_legacy_token(session)).yes_or_no(SURVIVES)


def denial(session: Session) -> str:
    """What does a denial look like?"""
    link, state = session.link(V2_PAGE)
    task = (
        f"This time, open the link and DECLINE. If you then stay at Clover, type stayed.\n   {link}"
    )

    def is_denial(query: Query) -> bool:
        is_ours = query["state"] == state if "state" in query else "error" in query
        return is_ours and "code" not in query

    callback = session.person.ask(task, is_denial, "stayed")
    return (
        f"A callback with {names_in(callback, ['error', 'state'])}" if callback else "No callback"
    )


def launch(session: Session) -> str:
    """What does a launch bring?"""

    def is_launch(query: Query) -> bool:
        return bool(query) and not query.get("state", "").startswith(OUR_STATE)

    query = session.person.ask("Open the app from the test merchant's dashboard.", is_launch)
    return names_in(query, ["merchant_id", "merchantId", "employee_id", "code", "state"])


def names_in(query: Query, known: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in known if name in query) or "no known parameter"


def refresh_token_cap(session: Session) -> str:
    """How many refresh tokens may a merchant have?"""
    # If a legacy token can be migrated again and again, more grants cost no more consents.
    try:
        for _ in range(MOST_GRANTS - len(session.other_grants)):
            if not migrate(session).is_accepted():
                break
    except Unsettled:
        pass
    # The first grant is left out, because an earlier experiment may have ended it.
    tokens = session.other_grants
    live = sum(session.clover.send(session.refresh_request(it)).is_accepted() for it in tokens)
    if not live:
        raise Unsettled("no grant was left to count")
    return (
        f"At least {live}"
        if live == len(tokens)
        else f"{live}: the other {len(tokens) - live} had ended"
    )


def uninstall(session: Session) -> str:
    """Does an access token survive an uninstall?"""
    # The earlier grants may have ended, and their tokens may be about to expire.
    session.keep(session.exchange(session.approve()["code"], **session.client_secret))
    session.require_working_token(session.access_token)
    task = "UNINSTALL the app in the test merchant's dashboard, and then type done."
    session.person.ask(task, lambda _: False, "done")
    time.sleep(SETTLING_TIME)
    # The read comes first, because a refresh that succeeds may itself end the access token.
    reply = session.read_merchant(session.access_token)
    if session.clover.send(session.refresh_request(session.refresh_token)).is_accepted():
        raise Unsettled("the refresh token still worked, so the app may still be installed")
    return reply.yes_or_no(SURVIVES)
