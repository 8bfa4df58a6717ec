"""How costs grow with the number of merchants, on the file, redis and postgres stores."""

import os
import shutil
import subprocess
import tempfile
import time
import weakref
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import load
from lab import OTHER_CORE, Lab, call, free_port, require
from sidecar import Sidecar, file_store, merchant
from table import Row, interleave
from upstream import Nginx

COUNTS = [1, 100, 1_000, 10_000]
# A 401 forces one rotation a merchant, so the smallest fleet that can be timed has this many.
ROTATIONS = 100


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    upstream = Nginx(lab)

    def trial(variables: dict[str, str], count: int) -> dict[str, float]:
        sidecar = Sidecar(lab, variables)
        run = partial(load.run, lab, upstream, sidecar, "small", merchants=count)
        run(seconds=1)
        figures = {"start": sidecar.start_millis, "cpu": run().cpu_micros}
        figures["rss"] = sidecar.megabytes("VmHWM")
        if count >= ROTATIONS:
            figures["rotation"] = median(rotate(sidecar, n) for n in range(ROTATIONS))
            require(sidecar.refreshes() == ROTATIONS, "a 401 did not force one rotation")
        sidecar.stop()
        return figures

    for kind, store in [("file", file_store), ("redis", redis_store), ("postgres", postgres_store)]:
        trials = {}
        for count in COUNTS:
            variables = upstream.variables | store(lab, f"{kind}-{count}")
            filler = Sidecar(lab, variables)
            filler.connect_made_up(count)
            filler.stop()
            trials[str(count)] = partial(trial, variables, count)
        samples = interleave(repeats, trials)

        for count in [1_000, 10_000]:
            of, key = f"{count:,} on {kind}", str(count)
            yield Row(
                "CPU per call, to 1 merchant",
                of,
                samples["cpu", key],
                "µs",
                samples["cpu", "1"],
                1.1,
            )
            each = [
                (rss - median(samples["rss", "1"])) * 1e6 / 1024 / count
                for rss in samples["rss", key]
            ]
            yield Row("Peak RSS per merchant", of, each, "KiB", at_most=4)
            tenth = samples["start", str(count // 10)]
            yield Row(
                "Start to ready, to a tenth as many", of, samples["start", key], "ms", tenth, 10
            )
            few = samples["rotation", str(ROTATIONS)]
            yield Row(
                "One rotation, to 100 merchants", of, samples["rotation", key], "ms", few, 1.25
            )


def rotate(sidecar: Sidecar, n: int) -> float:
    """Milliseconds for a call that gets 401, waits for a stored rotation, and gets it again."""
    started = time.monotonic()
    require(call(sidecar.port, f"/v3/merchants/{merchant(n)}/refused")[0] == 401, "expected 401")
    return (time.monotonic() - started) * 1000


def redis_store(lab: Lab, name: str) -> dict[str, str]:
    port = free_port()
    flags = f"--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always"
    lab.start(
        ["redis-server", *flags.split(), "--appenddirname", name, "--save", ""], port, OTHER_CORE
    )
    return {
        "CLOVER_SIDECAR_STORE_KIND": "redis",
        "CLOVER_SIDECAR_STORE_URL": f"redis://127.0.0.1:{port}",
    }


def postgres_store(lab: Lab, name: str) -> dict[str, str]:
    """It refuses to run as root, so its files are in a place that `nobody` can reach."""
    port, programs = free_port(), max(Path("/usr/lib/postgresql").glob("*/bin"))
    data = tempfile.mkdtemp(prefix=name, dir="/var/tmp")
    weakref.finalize(lab, shutil.rmtree, data, ignore_errors=True)
    os.chown(data, 65534, 65534)
    as_nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
    initdb = [*as_nobody, str(programs / "initdb"), "--no-sync", "-U", "app", data]
    subprocess.run(initdb, check=True, capture_output=True, cwd=data)
    flags = f"-D {data} -h 127.0.0.1 -p {port} -k {data}"
    lab.start([*as_nobody, str(programs / "postgres"), *flags.split()], port, OTHER_CORE)
    return {
        "CLOVER_SIDECAR_STORE_KIND": "postgres",
        "CLOVER_SIDECAR_STORE_URL": f"postgres://app@127.0.0.1:{port}/postgres",
    }
