"""What a call and a process cost, beside the peers. Every repeat starts each proxy afresh."""

import os
from collections.abc import Iterator
from functools import partial

import load
import peers
from lab import Lab, Process, call
from sidecar import BINARY, Sidecar, merchant
from table import Row, interleave
from upstream import Nginx

OURS = "clover-sidecar"
# Each figure's unit, and our target as a ratio to nginx.
FIGURES = {
    "CPU per call, 1 KiB": ("µs", 0.95),
    "CPU per call, 256 KiB": ("µs", 1.0),
    "p50, one connection": ("µs", 1.0),
    "Idle RSS": ("MB", 0.9),
    "Peak RSS": ("MB", 1.0),
}


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    upstream = Nginx(lab)

    def trial(name: str) -> dict[str, float]:
        proxy: Process
        if name == OURS:
            proxy = Sidecar(lab, upstream.variables)
            proxy.connect_made_up(1)
        else:
            proxy = peers.start(lab, name, upstream)
        run = partial(load.run, lab, upstream, proxy)
        call(proxy.port, f"/v3/merchants/{merchant(0)}/small")
        figures = {"Idle RSS": proxy.megabytes()}
        run("small", seconds=1)
        figures["CPU per call, 1 KiB"] = run("small").cpu_micros
        figures["CPU per call, 256 KiB"] = run("large").cpu_micros
        figures["p50, one connection"] = run("small", connections=1).p50_micros
        figures["Peak RSS"] = proxy.megabytes("VmHWM")
        if isinstance(proxy, Sidecar):
            figures |= {"gzip": run("packed").cpu_micros, "start": proxy.start_millis}
        proxy.stop()
        return figures

    names = [*peers.NAMES, OURS]
    samples = interleave(repeats, {name: partial(trial, name) for name in names})
    for figure, (unit, target) in FIGURES.items():
        for name in names:
            bound = target if name == OURS else None
            yield Row(figure, name, samples[figure, name], unit, samples[figure, "nginx"], bound)
    plain = samples["CPU per call, 256 KiB", OURS]
    yield Row("CPU per call, 256 KiB", "gzip, to plain", samples["gzip", OURS], "µs", plain)
    yield Row("Start to ready", OURS, samples["start", OURS], "ms")
    yield Row("Binary size", "all features", [os.path.getsize(BINARY) / 1e6], "MB")
