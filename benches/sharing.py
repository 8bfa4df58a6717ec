"""Who goes first in a backlog, and how much of Clover's limit a sidecar and replicas get."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import charges
from lab import Lab, call, call_json, require
from pacing import backlog
from sidecar import Sidecar
from stores import postgres_store, redis_store
from table import Row
from upstream import Simulator

LATENCY = (80, 150)
BACKLOG = 200
CHARGES = 12
CALLERS = 24
KILLS = 5
SECONDS = 20
# Merchants, the calls a second that Clover allows them, how many milliseconds a reply takes, and
# the least share of that rate. Slow replies are bound by the slots, of which one is kept free.
SHARES = [(1, 16, 40, 0.95), (1, 16, 150, 0.95), (20, 50, 40, 0.955), (20, 50, 150, 0.92)]
SLOW = [(1, 5, 1000, None), (20, 10, 1000, None)]


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    """It is bound by a limit and not by the machine, so one run says as much as `repeats` would."""
    yield from charges.measure(lab)
    yield from charges_in_a_backlog(lab)
    yield from shares_of_the_limit(lab)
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
            for _ in range(KILLS):
                replicas[2].child.kill()
                replicas[2].child.wait()
                replicas[2] = Sidecar(lab, variables | socket_of(lab, "b"), is_paced=True)
                call(replicas[2].port, paths[0])
            clover.control("POST", "faults", {"path": "/v3", "status": 429, "times": 1})
            require(call(replicas[2].port, paths[0])[0] == 200, "the call after the pause failed")
            after = [rate(replicas[2:], paths)]
            measure = "One busy replica of three, after kills and a pause"
            yield Row(measure, of, after, "calls/s", [lone], at_least=0.95)
            yield Row("429s from Clover", of, [clover.refusals()], at_most=0)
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

    def run(has_charges: bool) -> tuple[float, list[float]]:
        time.sleep(2)
        started = time.monotonic()
        with ThreadPoolExecutor(BACKLOG) as callers:
            path = f"/v3/merchants/{merchant}"
            reads = [callers.submit(call, sidecar.port, path) for _ in range(BACKLOG)]
            times = charge_twice_a_second() if has_charges else []
        require(all(read.result()[0] == 200 for read in reads), "a read failed")
        return (BACKLOG + len(times)) / (time.monotonic() - started), times

    alone = median(charge_twice_a_second())
    (undisturbed, _), (disturbed, times) = run(False), run(True)
    of = f"{BACKLOG} queued reads"
    yield Row("Longest extra wait of a charge", of, [max(times) - alone], "s", at_most=0.25)
    yield Row(
        "Rate with charges, to none", of, [disturbed], "calls/s", [undisturbed], at_least=0.97
    )
    sidecar.stop()


def shares_of_the_limit(lab: Lab) -> Iterator[Row]:
    for merchants, allowed, millis, least in [*SHARES, *SLOW]:
        clover = Simulator(lab, merchants, (millis, millis))
        sidecar = Sidecar(lab, clover.variables, is_paced=True)
        paths = [f"/v3/merchants/{merchant}" for merchant in connect(sidecar, clover)]
        time.sleep(2)
        replies = backlog(sidecar.port, paths * (allowed * SECONDS // merchants))
        require(all(status == 200 for status, _ in replies), "a call failed")
        # The first second's calls are left out, since they wait for nothing.
        ends = sorted(end for _, end in replies)[allowed - 1 :]
        got, of = (len(ends) - 1) / (ends[-1] - ends[0]), f"{merchants} at {millis} ms"
        yield Row("A backlog, to Clover's limit", of, [got], "calls/s", [allowed], at_least=least)
        yield Row("429s from Clover", of, [clover.refusals()], at_most=0)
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
