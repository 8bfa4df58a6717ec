"""Who goes first in a backlog, and how much of Clover's limit replicas get together."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from lab import Lab, call, call_json, require
from sidecar import Sidecar
from stores import postgres_store, redis_store
from table import Row
from upstream import Simulator

LATENCY = (80, 150)
BACKLOG = 200
CHARGES = 12
CALLERS = 24
SECONDS = 20


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    """It is bound by a limit and not by the machine, so one run says as much as `repeats` would."""
    yield from charges_in_a_backlog(lab)
    for kind, store in [("postgres", postgres_store), ("redis", redis_store)]:
        for merchants in [1, 20]:
            clover = Simulator(lab, merchants, LATENCY)
            variables = clover.variables | store(lab, f"{kind}-{merchants}")
            replicas = [Sidecar(lab, variables, is_paced=True)]
            paths = [f"/v3/merchants/{merchant}" for merchant in connect(replicas[0], clover)]
            lone = rate(replicas, paths)
            replicas += [Sidecar(lab, variables | socket_of(lab, n), is_paced=True) for n in "ab"]
            of = f"{merchants} on {kind}"
            for name, busy in [("One busy replica", replicas[2:]), ("Three busy", replicas)]:
                measure = f"{name} of three, to a lone sidecar"
                yield Row(measure, of, [rate(busy, paths)], "calls/s", [lone], at_least=0.95)
            refusals = clover.control("GET", "counters")["rate_limited"]
            yield Row("429s from Clover", of, [refusals], at_most=0)
            for replica in replicas:
                replica.stop()


def charges_in_a_backlog(lab: Lab) -> Iterator[Row]:
    clover = Simulator(lab, 1, LATENCY)
    one_shop = {"CLOVER_SIDECAR_MERCHANTS_DEFAULT": "SIMSHOP000000"}
    sidecar = Sidecar(lab, clover.variables | one_shop, is_paced=True)
    [merchant] = connect(sidecar, clover)
    card = call_json(sidecar.port, "/v1/tokens", "POST", {"card": {"number": "4242424242424242"}})
    body = {"amount": 100, "source": card["id"]}

    def charge_twice_a_second() -> list[float]:
        times = []
        for _ in range(CHARGES):
            time.sleep(0.5)
            started = time.monotonic()
            require(call(sidecar.port, "/v1/charges", "POST", body)[0] == 200, "a charge failed")
            times.append(time.monotonic() - started)
        return times

    def backlog(has_charges: bool) -> tuple[float, list[float]]:
        time.sleep(2)
        started = time.monotonic()
        with ThreadPoolExecutor(BACKLOG) as callers:
            path = f"/v3/merchants/{merchant}"
            reads = [callers.submit(call, sidecar.port, path) for _ in range(BACKLOG)]
            times = charge_twice_a_second() if has_charges else []
        require(all(read.result()[0] == 200 for read in reads), "a read failed")
        return (BACKLOG + len(times)) / (time.monotonic() - started), times

    alone = median(charge_twice_a_second())
    (undisturbed, _), (disturbed, times) = backlog(False), backlog(True)
    of = f"{BACKLOG} queued reads"
    yield Row("Longest extra wait of a charge", of, [max(times) - alone], "s", at_most=0.25)
    yield Row(
        "Rate with charges, to none", of, [disturbed], "calls/s", [undisturbed], at_least=0.97
    )
    sidecar.stop()


def connect(sidecar: Sidecar, clover: Simulator) -> list[str]:
    pairs = clover.pairs()
    sidecar.connect({merchant: pair["refresh_token"] for merchant, pair in pairs.items()})
    return list(pairs)


def socket_of(lab: Lab, name: str) -> dict[str, str]:
    return {"CLOVER_SIDECAR_ADMIN_SOCKET": str(lab.directory / f"{name}.sock")}


def rate(replicas: Sequence[Sidecar], paths: Sequence[str]) -> float:
    """Calls a second, from a cold start, with callers who each call again at once."""
    time.sleep(2)
    deadline = time.monotonic() + SECONDS

    def keep_calling(n: int) -> int:
        port, count = replicas[n // CALLERS].port, 0
        while time.monotonic() < deadline:
            require(call(port, paths[(n + count) % len(paths)])[0] == 200, "a call failed")
            count += 1
        return count - 1

    with ThreadPoolExecutor(CALLERS * len(replicas)) as callers:
        return sum(callers.map(keep_calling, range(CALLERS * len(replicas)))) / SECONDS
