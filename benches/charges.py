"""How long a charge waits, while other work takes all that it can of what the charge needs."""

import contextlib
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from lab import Lab, call, call_json, require
from sidecar import BINARY, DROP_IN_MODE, Sidecar, file_store
from stores import postgres_store
from table import Row
from upstream import Simulator

CHARGES = 12
CARD = {"card": {"number": "4242424242424242"}}
STALLED_READS = {"path": "/v3", "effect": "stall", "duration": "1h", "after_acting": True}
SLOW_REFRESHES = {"path": "/oauth", "effect": "stall", "duration": "3s", "after_acting": True}


class Scene:
    """A Clover that answers in 40 ms, and a store in which every token has expired."""

    def __init__(self, lab: Lab, merchants: int, store: dict[str, str] | None = None) -> None:
        self.lab, self.clover = lab, Simulator(lab, merchants, (0, 0))
        self.variables = self.clover.variables | (store or file_store(lab, str(self.clover.port)))
        self.sidecars: list[Sidecar] = []
        self.callers: list[socket.socket] = []
        self.behave(limits=False, access_lifetime="2s")
        importer = Sidecar(lab, self.variables | settings(merchants_keep_fresh_for="1s"))
        pairs = self.clover.pairs()
        importer.connect({merchant: pair["refresh_token"] for merchant, pair in pairs.items()})
        self.merchants = list(pairs)
        self.cards = {
            merchant: call_json(importer.port, "/v1/tokens", "POST", CARD, bearer(merchant))["id"]
            for merchant in self.merchants[: 2 * CHARGES]
        }
        importer.stop()
        time.sleep(3)
        self.behave(limits=True, access_lifetime="30m", latency="40ms")

    def behave(self, **switches: object) -> None:
        self.clover.control("PATCH", "behaviour", switches)

    def start(self, variables: dict[str, str] | None = None) -> Sidecar:
        admin = settings(admin_socket=str(self.lab.directory / f"{len(self.sidecars)}.sock"))
        self.sidecars.append(Sidecar(self.lab, self.variables | admin | (variables or {}), True))
        return self.sidecars[-1]

    def begin(self, sidecar: Sidecar, requests: Sequence[str]) -> None:
        """Sends each on a connection of its own, and reads no reply."""
        for request in requests:
            self.callers.append(socket.create_connection(("127.0.0.1", sidecar.port)))
            self.callers[-1].sendall(request.encode())

    def charge(self, sidecar: Sidecar, merchants: Sequence[str], token: str = "") -> list[float]:
        """Returns how long each merchant's charge took. One that fails takes for ever."""

        def one(n: int) -> float:
            time.sleep(0.3 + n / 2)
            body, started = {"amount": 100, "source": self.cards[merchants[n]]}, time.monotonic()
            status, _ = call(
                sidecar.port, "/v1/charges", "POST", body, token or bearer(merchants[n])
            )
            return time.monotonic() - started if status == 200 else float("inf")

        with ThreadPoolExecutor(len(merchants)) as callers:
            return list(callers.map(one, range(len(merchants))))

    def beside(
        self, of: str, work: tuple[Sidecar, Sequence[str]], fault: object = None, token: str = ""
    ) -> Iterator[Row]:
        """Compares the first merchant's charges at the first sidecar, with and without the work."""
        sidecar, merchant = self.sidecars[0], self.merchants[0]
        alone = median(self.charge(sidecar, [merchant] * 3, token))
        if len(self.sidecars) > 1:
            # The replica's share runs out, so that its first charge has to get one from the other.
            time.sleep(6)
        if fault:
            self.clover.control("POST", "faults", fault)
        self.begin(*work)
        time.sleep(0.7)
        yield from self.rows(of, self.charge(sidecar, [merchant] * CHARGES, token), alone)

    def rows(self, of: str, times: Sequence[float], alone: float) -> Iterator[Row]:
        yield Row("Longest extra wait of a charge", of, [max(times) - alone], "s", at_most=0.25)
        yield Row("429s from Clover", of, [self.clover.refusals()], at_most=0)
        for sidecar in self.sidecars:
            sidecar.child.kill()
            sidecar.child.wait()
        for caller in self.callers:
            caller.close()


def measure(lab: Lab) -> Iterator[Row]:
    for of, stalled in [("8 stalled reads", [0] * 8), ("16 stalled reads of others", [1, 2] * 8)]:
        scene = Scene(lab, 3)
        work = [read(scene.merchants[n]) for n in stalled]
        yield from scene.beside(of, (scene.start(), work), STALLED_READS)

    for of, count, fault in [("stalled reads", 8, STALLED_READS), ("a backlog", 200, None)]:
        scene = Scene(lab, 1, postgres_store(lab, "charges"))
        _, other = scene.start(), scene.start()
        work = [read(scene.merchants[0])] * count
        yield from scene.beside(f"{of} on another replica", (other, work), fault)

    scene = Scene(lab, 200)
    work = [read(merchant) for merchant in scene.merchants[1:]]
    yield from scene.beside("a sweep, and refreshes of 3 s", (scene.start(), work), SLOW_REFRESHES)

    for of, count, variables in [
        ("a full queue", 1600, {}),
        ("a backlog, and keep_fresh_for 1s", 200, settings(merchants_keep_fresh_for="1s")),
    ]:
        scene = Scene(lab, 1)
        yield from scene.beside(of, (scene.start(variables), [read(scene.merchants[0])] * count))

    scene = Scene(lab, 2)
    own = [pair["access_token"] for pair in scene.clover.pairs().values()]
    sidecar = scene.start(DROP_IN_MODE | settings(proxy_take_over="none"))
    work = [f"GET /v1/charges HTTP/1.1\r\nauthorization: Bearer {own[1]}\r\n\r\n"] * 200
    yield from scene.beside("another's sync with its own token", (sidecar, work), token=own[0])

    scene = Scene(lab, 1)
    own = [pair["access_token"] for pair in scene.clover.pairs().values()]
    sidecar = scene.start(DROP_IN_MODE)
    large = f"POST /oauth/v2/refresh HTTP/1.1\r\ncontent-length: 262144\r\n\r\n{' ' * 262143}"
    rows = scene.beside("600 large token requests", (sidecar, [large] * 600), token=own[0])
    yield next(rows)
    yield Row(
        "Peak RSS", "600 large token requests", [sidecar.megabytes("VmHWM")], "MB", at_most=128
    )
    yield from rows

    yield from first_charge_behind_a_sweep(Scene(lab, 1000))
    yield from reload_in_a_backlog(Scene(lab, 1, postgres_store(lab, "charges")))
    yield from exit_in_a_sweep(Scene(lab, 700))


def first_charge_behind_a_sweep(scene: Scene) -> Iterator[Row]:
    """Every charge here needs a refresh, for which a call of the sweep is waiting too."""
    sidecar, merchants = scene.start(), scene.merchants
    alone = median(scene.charge(sidecar, merchants[CHARGES : CHARGES + 3]))
    scene.begin(sidecar, [read(merchant, "priority: u=7\r\n") for merchant in reversed(merchants)])
    times = scene.charge(sidecar, merchants[:CHARGES])
    yield from scene.rows("its own refresh, behind a sweep of 1,000", times, alone)


def reload_in_a_backlog(scene: Scene) -> Iterator[Row]:
    config = scene.lab.write("limits.yaml", "")
    sidecar = scene.start(settings(config=config, limits_enabled=""))
    scene.behave(limits=False)
    alone = median(scene.charge(sidecar, scene.merchants * 3))
    scene.begin(sidecar, [read(scene.merchants[0])] * 200)
    with ThreadPoolExecutor() as meanwhile:
        times = meanwhile.submit(scene.charge, sidecar, scene.merchants * CHARGES)
        time.sleep(2)
        scene.lab.write("limits.yaml", "limits: {enabled: false}")
        subprocess.run([BINARY, "reload"], env=sidecar.variables, check=True, capture_output=True)
    of = "a reload that turns pacing off"
    failed = sum(not caller.recv(12).endswith(b"200") for caller in scene.callers)
    yield Row("Queued calls that failed", of, [failed], at_most=0)
    yield from scene.rows(of, times.result(), alone)


def exit_in_a_sweep(scene: Scene) -> Iterator[Row]:
    """With refreshes of half a second, the sweep would outlast `shutdown.timeout`."""
    no_secret = {"CLOVER_APP_SECRET": ""}
    sidecar = scene.start(no_secret)
    scene.clover.control("POST", "faults", SLOW_REFRESHES | {"duration": "500ms"})
    scene.begin(sidecar, [read(merchant) for merchant in scene.merchants])
    time.sleep(2)
    sidecar.child.terminate()
    for caller in scene.callers:
        with contextlib.closing(caller):
            require(caller.recv(12)[-3:] in {b"200", b"502", b"503", b"504"}, "a call had no reply")
    code, of = sidecar.child.wait(), "an exit in a sweep of 700"
    yield Row("Exit code", of, [code], at_most=0)
    yield Row("429s from Clover", of, [scene.clover.refusals()], at_most=0)

    scene.clover.control("DELETE", "faults")
    scene.behave(limits=False, latency="0s")
    successor = Sidecar(scene.lab, scene.variables | no_secret)
    lost = sum(call(successor.port, f"/v3/merchants/{it}")[0] != 200 for it in scene.merchants)
    yield Row("Grants lost", of, [lost], at_most=0)
    successor.stop()


def settings(**values: str) -> dict[str, str]:
    return {f"CLOVER_SIDECAR_{name.upper()}": value for name, value in values.items()}


def bearer(merchant: str) -> str:
    return f"merchant:{merchant}"


def read(merchant: str, headers: str = "") -> str:
    return f"GET /v3/merchants/{merchant} HTTP/1.1\r\n{headers}\r\n"
