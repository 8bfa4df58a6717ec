"""Whether a page of the list of merchants costs the same in a large fleet as in a small one."""

import json
import time
from collections.abc import Iterator
from functools import partial
from http.client import HTTPConnection

from lab import Lab, require
from sidecar import Sidecar, merchant
from table import Row, interleave
from upstream import Nginx

FEW, MANY = 1_000, 100_000
REQUESTS = 1_000


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    variables = Nginx(lab).variables
    fleets = {count: Sidecar(lab, variables) for count in (FEW, MANY)}
    for count, sidecar in fleets.items():
        sidecar.connect_made_up(count)
    few, many = (f"{count:,} merchants" for count in fleets)
    samples = interleave(
        repeats, {few: partial(trial, fleets[FEW], FEW), many: partial(trial, fleets[MANY], MANY)}
    )
    for page in ("A page of 100 from the middle", "A page of a state that nobody is in"):
        yield Row(page, few, samples[page, few], "µs")
        yield Row(page, many, samples[page, many], "µs", samples[page, few], at_most=1.2)


def trial(sidecar: Sidecar, count: int) -> dict[str, float]:
    return {
        "A page of 100 from the middle": micros(sidecar, f"after={merchant(count // 2)}", 100),
        "A page of a state that nobody is in": micros(sidecar, "state=consent_required", 0),
    }


def micros(sidecar: Sidecar, query: str, expected: int) -> float:
    """Returns the mean time of one request, on a connection that is kept alive."""
    connection = HTTPConnection("127.0.0.1", sidecar.port)
    started = time.monotonic()
    for _ in range(REQUESTS):
        connection.request("GET", f"/_sidecar/v1/merchants?{query}")
        body = connection.getresponse().read()
    seconds = time.monotonic() - started
    connection.close()
    require(len(json.loads(body)["merchants"]) == expected, "the page has the wrong length")
    return seconds * 1e6 / REQUESTS
