"""Questions about the first grant's tokens: their form, their rotation and their recovery."""

import time
from base64 import urlsafe_b64decode
from email.utils import mktime_tz, parsedate_tz

from clover import Reply, Request, Unsettled, json_object
from session import Session, needs_permission, once

TEN_YEARS = 10 * 365 * 24 * 3600
# A revocation may take a moment to reach all of Clover's servers.
SETTLING_TIME = 5
SURVIVES = f"Yes, for at least {SETTLING_TIME} s"


def expirations(session: Session) -> str:
    """Are expirations Unix seconds?"""
    reply = session.first_pair
    date = parsedate_tz(reply.headers.get("date", ""))
    now = mktime_tz(date) if date else time.time()
    ends = [reply.fields.get(f"{it}_token_expiration") for it in ["access", "refresh"]]
    lives = [end - now for end in ends if isinstance(end, int)]
    if len(lives) < 2:
        return "No: they are missing, or are not whole numbers"
    if not all(abs(life) < TEN_YEARS for life in lives):
        return f"No: they have {len(str(ends[0]))} digits"
    access, refresh = lives
    return f"Yes: {access / 60:.0f} minutes for access, and {refresh / 86400:.0f} days for refresh"


def jwt(session: Session) -> str:
    """Is the access token a JWT with `merchant_uuid`?"""
    try:
        _, claims, _ = session.access_token.split(".")
        named = json_object(urlsafe_b64decode(claims + "==")).get("merchant_uuid")
    except ValueError:
        return "No"
    return "Yes" if named == session.merchant else "No: its claims do not name the merchant"


def employee(session: Session) -> str:
    """Does a token belong to the employee who consented?"""
    consented = session.first_callback.get("employee_id")
    if not consented:
        raise Unsettled("the callback named no employee")
    request = Request.read(f"{session.shop}/employees/current", session.access_token)
    reply = session.clover.send(request)
    if reply.status == 401:
        # A missing permission also gets 401, and only the list tells the two apart.
        everyone = Request.read(f"{session.shop}/employees?limit=1", session.access_token)
        if not session.clover.send(everyone).is_accepted():
            raise Unsettled(needs_permission("Employees"))
        return "Clover does not say: `/employees/current` gets 401, although `/employees` answers"
    if reply.text("id") != consented:
        return "No"
    owner = session.read_merchant(session.access_token).fields.get("owner")
    is_owner = isinstance(owner, dict) and owner.get("id") == consented
    return "Yes, though that employee is also the owner" if is_owner else "Yes"


def form_body(session: Session) -> str:
    """Does a refresh take a form in place of JSON?"""
    fields = {**session.client_id, "refresh_token": session.refresh_token}
    reply = session.clover.send(Request.form("/oauth/v2/refresh", fields))
    if reply.is_accepted():
        session.keep(reply)
    return reply.yes_or_no()


@once
def rotate(session: Session) -> tuple[str, str]:
    """Refreshes the grant, and returns the pair that it had before."""
    before = session.access_token, session.refresh_token
    session.keep(session.clover.send(session.refresh_request(session.refresh_token)))
    time.sleep(SETTLING_TIME)
    return before


@once
def reuse(session: Session) -> Reply:
    """Sends the spent refresh token again, as after a lost reply."""
    _, spent = rotate(session)
    reply = session.clover.send(session.refresh_request(spent))
    if reply.is_accepted():
        session.keep(reply)
    return reply


def old_access_token(session: Session) -> str:
    """Does the old access token survive a refresh?"""
    session.require_working_token(session.access_token)
    old, _ = rotate(session)
    return session.read_merchant(old).yes_or_no(SURVIVES)


def spent_refresh_token(session: Session) -> str:
    """What does a spent refresh token get?"""
    reply = reuse(session)
    if reply.is_accepted():
        return "Another pair"
    return f"{reply.status}, with {'a' if 'message' in reply.fields else 'no'} JSON `message`"


def recovery_header(session: Session) -> str:
    """Is `X-Clover-Recovery-Available` sent?"""
    if reuse(session).is_accepted():
        raise Unsettled("the spent token was not refused")
    return "Yes" if "x-clover-recovery-available" in reuse(session).headers else "No"


def recovery(session: Session) -> str:
    """Does recovery take the spent token as `recovery_token`, with the secret?"""
    _, spent = rotate(session)
    fields = {**session.client_id, **session.client_secret, "recovery_token": spent}
    reply = session.clover.send(Request.json("/oauth/v2/recovery", fields))
    if not reply.is_accepted():
        return reply.yes_or_no()
    session.keep(reply)
    next_pair = session.clover.send(session.refresh_request(session.refresh_token))
    if not next_pair.is_accepted():
        return f"It gives a pair, whose refresh is refused ({next_pair.status})"
    session.keep(next_pair)
    return "Yes"
