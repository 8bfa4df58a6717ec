"""Whether rotations slow calls. Each merchant rotates about twice a second, on the file store."""

from collections.abc import Iterator
from functools import partial

import load
from lab import Lab, require
from sidecar import Sidecar, file_store
from table import Row, interleave
from upstream import Nginx

SECONDS = 4


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    upstreams = {"calm": Nginx(lab), "rotating": Nginx(lab, is_rotating=True)}

    def trial(case: str, merchants: int) -> dict[str, float]:
        upstream = upstreams[case]
        sidecar = Sidecar(lab, upstream.variables | file_store(lab, f"{case}-{merchants}"))
        sidecar.connect_made_up(merchants)
        run = partial(load.run, lab, upstream, sidecar, "small", merchants=merchants)
        run(seconds=1)
        before = sidecar.refreshes()
        p99 = run(seconds=SECONDS).p99_micros
        rate = (sidecar.refreshes() - before) / SECONDS
        require(rate > merchants if case == "rotating" else rate == 0, f"{rate} rotations a second")
        sidecar.stop()
        return {"p99": p99, "rate": rate}

    for merchants in [1, 10]:
        samples = interleave(repeats, {case: partial(trial, case, merchants) for case in upstreams})
        of = f"{max(samples['rate', 'rotating']):.0f} rotations a second"
        yield Row(
            "p99, to no rotation", of, samples["p99", "rotating"], "µs", samples["p99", "calm"], 1.2
        )
