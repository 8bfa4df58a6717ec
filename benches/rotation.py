"""Whether rotations slow calls: ten merchants, each rotating twice a second on the file store."""

from collections.abc import Iterator
from functools import partial

import load
from lab import Lab, require
from sidecar import Sidecar, file_store
from table import Row, interleave
from upstream import Nginx

MERCHANTS = 10
SECONDS = 5


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    def trial(upstream: Nginx, is_rotating: bool) -> dict[str, float]:
        sidecar = Sidecar(lab, upstream.variables | file_store(lab, str(upstream.port)))
        sidecar.connect_made_up(MERCHANTS)
        run = partial(load.run, lab, upstream, sidecar, "small", merchants=MERCHANTS)
        run(seconds=1)
        before = sidecar.refreshes()
        p99 = run(seconds=SECONDS).p99_micros
        rotations = sidecar.refreshes() - before
        require(rotations > MERCHANTS * SECONDS if is_rotating else rotations == 0, "wrong setup")
        sidecar.stop()
        return {"p99": p99, "rate": rotations / SECONDS}

    cases = {"no rotation": False, "rotating": True}
    trials = {name: partial(trial, Nginx(lab, case), case) for name, case in cases.items()}
    samples = interleave(repeats, trials)
    calm, rate = samples["p99", "no rotation"], min(samples["rate", "rotating"])
    yield Row("p99, 1 KiB", "no rotation", calm, "µs", calm)
    yield Row(
        "p99, 1 KiB", f"{rate:.0f} rotations a second", samples["p99", "rotating"], "µs", calm, 1.2
    )
