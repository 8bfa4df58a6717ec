"""Three long runs side by side: an idle sidecar, a soak, and the end of an outage."""

import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import load
from lab import Lab, call, require, wait_until
from sidecar import Sidecar, file_store
from table import Row
from upstream import Nginx, Simulator

DUE = 10_000
SOAK_MINUTES = 30


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    """They count events and bytes, not time on a core, so they can share the machine."""
    steady, rotating = Nginx(lab), Nginx(lab, is_rotating=True)
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(idle, lab, steady),
            pool.submit(soak, lab, rotating),
            pool.submit(outage, lab),
        ]
        for run in runs:
            yield from run.result()


def idle(lab: Lab, upstream: Nginx) -> list[Row]:
    config = {"CLOVER_SIDECAR_CONFIG": lab.write("idle.yaml", "")}
    sidecars = [Sidecar(lab, upstream.variables | more, is_paced=True) for more in [{}, config]]
    for sidecar in sidecars:
        sidecar.connect_made_up(1)
    # The timers of those last requests have run out by then.
    time.sleep(150)
    before = [sidecar.wake_ups() for sidecar in sidecars]
    time.sleep(60)
    bare, watching = (now.wake_ups() - then for now, then in zip(sidecars, before, strict=True))
    return [
        Row("Idle wake-ups a minute", "no files", [bare], at_most=0),
        Row("Idle wake-ups a minute", "checking a file every 2 s", [watching]),
    ]


def soak(lab: Lab, upstream: Nginx) -> list[Row]:
    sidecar = Sidecar(lab, upstream.variables | file_store(lab, "soak"))
    sidecar.connect_made_up(10)
    memory, descriptors = [], []
    for step in range(SOAK_MINUTES * 12):
        body = ["small", "large", "packed"][step % 3]
        load.run(lab, upstream, sidecar, body, connections=8, merchants=10, seconds=5)
        memory.append(sidecar.megabytes("RssAnon"))
        descriptors.append(float(sidecar.descriptors()))
    of = f"{sidecar.refreshes():,} rotations"
    return [
        Row(
            "Soak: private memory, last minute to second",
            of,
            memory[-12:],
            "MB",
            memory[12:24],
            1.05,
        ),
        Row("Soak: descriptors, likewise", of, descriptors[-12:], "", descriptors[12:24], 1.05),
    ]


def outage(lab: Lab) -> list[Row]:
    """Every refresh is due and failing. Then Clover comes back, and twenty merchants call."""
    clover = Simulator(lab, DUE)
    tokens = {merchant: pair["refresh_token"] for merchant, pair in clover.pairs().items()}
    seeds = [
        {"id": id_, "refresh_token_file": lab.write(id_, token)} for id_, token in tokens.items()
    ]
    config = lab.write("outage.yaml", json.dumps({"merchants": {"seeds": seeds}}))
    clover.control("POST", "faults", {"path": "/oauth"})
    sidecar = Sidecar(lab, clover.variables | {"CLOVER_SIDECAR_CONFIG": config}, is_paced=True)
    time.sleep(60)
    clover.control("DELETE", "faults")
    started = time.monotonic()

    waits = []
    for merchant in list(tokens)[:: DUE // 20]:
        asked = time.monotonic()
        require(call(sidecar.port, f"/v3/merchants/{merchant}")[0] == 200, "a call failed")
        waits.append((time.monotonic() - asked) * 1000)
    wait_until(lambda: sidecar.refreshes() >= DUE, every=1)
    of = f"{DUE:,} due"
    return [
        Row("After an outage: all refreshed", of, [time.monotonic() - started], "s"),
        Row(
            "After an outage: a called merchant's longest wait",
            of,
            [max(waits)],
            "ms",
            at_most=2000,
        ),
        Row(
            "After an outage: 429s",
            of,
            [clover.refusals()],
            at_most=0,
        ),
    ]
