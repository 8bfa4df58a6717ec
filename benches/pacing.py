"""How much of Clover's allowed rate a backlog gets, and what becomes of it with no pacing."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from lab import PROXY_CORE, Lab, call, free_port, require
from sidecar import Sidecar
from table import Row
from upstream import Simulator, nginx

CALLERS = 64
# Merchants, calls, and the calls a second that Clover allows them.
CASES = [(1, 320, 16), (20, 1000, 50)]

UNPACED = """
map $uri $token {{ {tokens} }}
server {{
  listen 127.0.0.1:{port};
  location / {{
    proxy_pass http://127.0.0.1:{upstream}; proxy_set_header Authorization "Bearer $token";
  }}
}}
"""


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    """It is bound by a limit and not by the machine, so one run says as much as `repeats` would."""
    for merchants, calls, allowed in CASES:
        of = "1 merchant" if merchants == 1 else f"{merchants} merchants"
        clover = Simulator(lab, merchants)
        pairs = clover.pairs()
        sidecar = Sidecar(lab, clover.variables, is_paced=True)
        sidecar.connect({merchant: pair["refresh_token"] for merchant, pair in pairs.items()})
        paths = [f"/v3/merchants/{merchant}" for merchant in pairs] * (calls // merchants)

        ends = sorted(end for status, end in backlog(sidecar.port, paths) if status == 200)
        require(len(ends) == calls, "a paced call failed")
        # The first second's calls are left out, since they wait for nothing.
        rate = (calls - allowed) / (ends[-1] - ends[allowed - 1])
        yield Row("Paced rate, to Clover's limit", of, [rate], "calls/s", [allowed], at_least=0.9)
        yield Row("429s from Clover", of, [clover.refusals()], at_most=0)

        port = free_port()
        tokens = "".join(f"~{m} {pair['access_token']};" for m, pair in clover.pairs().items())
        config = UNPACED.format(port=port, upstream=clover.port, tokens=tokens)
        lab.start(nginx(lab, port, config), port, PROXY_CORE)
        time.sleep(2)
        statuses = [status for status, _ in backlog(port, paths)]
        require(set(statuses) <= {200, 429}, "the peer is not set up right")
        yield Row(f"Failed of {calls:,} through nginx", of, [statuses.count(429)])


def backlog(port: int, paths: list[str]) -> list[tuple[int, float]]:
    with ThreadPoolExecutor(CALLERS) as callers:
        return list(callers.map(lambda path: (call(port, path)[0], time.monotonic()), paths))
