"""Questions about one token's rate limits, answered by briefly going over them.

Every burst is followed by the pause that Clover asks for. The app's limits are out of reach,
because one merchant's calls meet the token's first.
"""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from typing import NamedTuple

from clover import Reply, Request, Unsettled, send_once
from session import Session, once

AT_ONCE, PER_SECOND = "x-ratelimit-tokenconcurrentlimit", "x-ratelimit-tokenlimit"
# Clover documents 5 calls at once and 16 a second. These go well over both.
MOST_AT_ONCE, MOST_CALLS = 12, 80
# The seconds over which `window` spreads its calls, and by which one of them may start late.
SPREAD, LATENESS = 0.7, 0.1
SLIDING = "Sliding, or fixed from the first call"


@contextmanager
def connections(session: Session, count: int) -> Iterator[list[HTTPConnection]]:
    """Opens them ahead, so that no handshake delays a burst."""
    with ExitStack() as stack:
        yield [stack.enter_context(closing(session.clover.connect())) for _ in range(count)]


def rest(replies: Sequence[Reply]) -> None:
    """Waits out any `retry-after`, and until every call has left Clover's window."""
    time.sleep(max((reply.pause() for reply in replies), default=0) + 1.1)


def named_limit(replies: Sequence[Reply], header: str) -> int:
    for reply in replies:
        if reply.status == 429 and (limit := reply.number(header)):
            return limit
    refused = sum(reply.status == 429 for reply in replies)
    raise Unsettled(f"{refused} of {len(replies)} calls got 429, and none had `{header}`")


@once
def burst(session: Session) -> list[Reply]:
    session.require_working_token(session.access_token)
    rest([])
    request = Request.read(session.shop, session.access_token)
    with connections(session, MOST_AT_ONCE) as ready, ThreadPoolExecutor(len(ready)) as pool:
        replies = list(pool.map(lambda connection: send_once(connection, request), ready))
    rest(replies)
    return replies


def call_until_refused(session: Session, at_once: int) -> list[Reply]:
    """Calls without a break on several connections. The caller must `rest` afterwards."""
    request = Request.read(session.shop, session.access_token)
    replies: list[Reply] = []

    def keep_calling(connection: HTTPConnection) -> None:
        while len(replies) < MOST_CALLS and all(reply.status != 429 for reply in replies):
            replies.append(send_once(connection, request))

    with connections(session, at_once) as ready, ThreadPoolExecutor(at_once) as pool:
        list(pool.map(keep_calling, ready))
    return replies


class Stream(NamedTuple):
    at_once: int
    replies: list[Reply]


@once
def stream(session: Session) -> Stream:
    """Calls on more and more connections until one is refused, since a slow link needs more."""
    limit = min((it for reply in burst(session) if (it := reply.number(AT_ONCE))), default=5)
    for at_once in [max(1, limit - 1), limit, 2 * limit]:
        replies = call_until_refused(session, at_once)
        rest(replies)
        if any(reply.status == 429 for reply in replies):
            break
    return Stream(at_once, replies)


def at_once(session: Session) -> str:
    """How many calls may a token have open?"""
    return str(named_limit(burst(session), AT_ONCE))


def per_second(session: Session) -> str:
    """How many calls may a token make in a second?"""
    return str(named_limit(stream(session).replies, PER_SECOND))


def retry_after(session: Session) -> str:
    """Does a 429 have `retry-after`?"""
    refusals = [reply for reply in burst(session) + stream(session).replies if reply.status == 429]
    if not refusals:
        raise Unsettled("no call got 429")
    waits = [wait for reply in refusals if (wait := reply.number("retry-after")) is not None]
    if not waits:
        return "No"
    return f"{'Yes' if len(waits) == len(refusals) else 'Sometimes'}: up to {max(waits)} s"


def window(session: Session) -> str:
    """Are the rate windows fixed or sliding?"""
    # A sliding window refuses one call over the limit, wherever in the second the calls fall. A
    # fixed one lets them through if it restarts among them, as it must at one of these offsets.
    calls = named_limit(stream(session).replies, PER_SECOND) + 1
    if calls > MOST_CALLS:
        raise Unsettled("the limit is too high to go over")
    is_fixed = any(passes_within_a_second(session, calls, offset) for offset in [0, 1 / 3, 2 / 3])
    return "Fixed, or lenient: one call over the limit can pass" if is_fixed else SLIDING


def passes_within_a_second(session: Session, calls: int, offset: float) -> bool:
    """Spreads the calls from `offset` past a whole second. A trial that runs late is repeated."""
    request = Request.read(session.shop, session.access_token)

    def call_at(connection: HTTPConnection, due: float) -> tuple[Reply, bool]:
        time.sleep(max(0, due - time.monotonic()))
        is_punctual = time.monotonic() - due < LATENESS
        return send_once(connection, request), is_punctual

    for _ in range(5):
        with connections(session, calls) as ready, ThreadPoolExecutor(calls) as pool:
            start = math.ceil(time.monotonic() - offset) + offset
            times = [start + SPREAD * n / (calls - 1) for n in range(calls)]
            results = list(pool.map(call_at, ready, times))
            took = time.monotonic() - start
        replies = [reply for reply, _ in results]
        rest(replies)
        if took < 1 and all(reply.status == 200 for reply in replies):
            return True
        is_refused = any(reply.status == 429 and PER_SECOND in reply.headers for reply in replies)
        if is_refused and all(is_punctual for _, is_punctual in results):
            return False
    raise Unsettled("the calls took too long to fit in a second; try from nearer to Clover")


def token_requests(session: Session) -> str:
    """Is a refresh refused while the token is over its limit?"""
    named_limit(stream(session).replies, PER_SECOND)
    with closing(session.clover.connect()) as connection:
        replies = call_until_refused(session, stream(session).at_once)
        refresh = send_once(connection, session.refresh_request(session.refresh_token))
    rest([*replies, refresh])
    if refresh.status == 429:
        return "Yes"
    session.keep(refresh)
    # Only a `retry-after` shows that the token was still over its limit when the refresh arrived.
    if not any(refresh.arrived < it.arrived + (it.number("retry-after") or 0) for it in replies):
        raise Unsettled("the limit may have lifted before the refresh")
    return "No"
