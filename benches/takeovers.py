"""How fast a first night's refreshes are taken over, within Clover's default limits."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from lab import Lab, call, require
from sidecar import APP_ID, DROP_IN_MODE, Sidecar
from stores import postgres_store
from table import Row
from upstream import Simulator

MERCHANTS = 2_000
CALLERS = 20


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    """It is bound by a limit and not by the machine, so one run says as much as `repeats` would."""
    # An opaque access token costs a second request, which asks Clover whose it is.
    for tokens, is_jwt in [("JWTs", True), ("opaque tokens", False)]:
        clover = Simulator(lab, MERCHANTS)
        clover.control("PATCH", "behaviour", {"jwt": is_jwt})
        variables = clover.variables | postgres_store(lab, "takeovers")
        sidecar = Sidecar(lab, variables | DROP_IN_MODE, is_paced=True)
        refresh_tokens = [pair["refresh_token"] for pair in clover.pairs().values()]

        started = time.monotonic()
        with ThreadPoolExecutor(CALLERS) as callers:
            statuses = list(callers.map(partial(refresh, sidecar), refresh_tokens))
        rate = statuses.count(200) / (time.monotonic() - started)
        counters = clover.control("GET", "counters")
        require(set(statuses) <= {200, 429}, f"takeovers were answered {set(statuses)}")
        require(counters["refreshes"] == statuses.count(200), "a token was spent in vain")
        yield Row("Takeovers, to Clover's limit", tokens, [rate], "a second", [50], at_least=0.4)
        yield Row(f"Turned away of {MERCHANTS:,}", tokens, [statuses.count(429)])
        yield Row("429s from Clover", tokens, [counters["rate_limited"]], at_most=0)
        sidecar.stop()


def refresh(sidecar: Sidecar, token: str) -> int:
    body = {"client_id": APP_ID, "refresh_token": token}
    return call(sidecar.port, "/oauth/v2/refresh", "POST", body)[0]
