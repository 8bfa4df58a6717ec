"""What a call and a process cost beside nginx, and beside the other peers.

A shared machine's speed drifts within seconds. So a ratio is the median of many pairs of
one-second runs, and each repeat starts the proxies afresh.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

import load
import peers
from lab import Lab, Process, call
from sidecar import BINARY, DROP_IN_MODE, Sidecar, merchant
from table import Row
from upstream import Nginx

PAIRS = 7
OURS, DROP_IN = "clover-sidecar", "drop-in mode"
BODIES = {"small": "1 KiB", "write": "1 KiB write", "large": "256 KiB", "list": "20 KiB gzipped"}
PEAK = "Private memory, peak"
TARGETS = {
    "CPU per call, 1 KiB": 0.92,
    "CPU per call, 256 KiB": 0.9,
    "Private memory, idle": 0.8,
    PEAK: 1.0,
}


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    yield from compare(lab, repeats, {OURS: list(BODIES), DROP_IN: ["small"]})
    yield Row("Binary size", "all features", [os.path.getsize(BINARY) / 1e6], "MB")


def measure_peers(lab: Lab, repeats: int) -> Iterator[Row]:
    yield from compare(lab, repeats, {name: ["small", "large"] for name in ["HAProxy", "Envoy"]})


def compare(lab: Lab, repeats: int, bodies: dict[str, list[str]]) -> Iterator[Row]:
    upstream = Nginx(lab)
    for name in bodies:
        figures = defaultdict(list)
        for _ in range(repeats):
            pair = [start(lab, each, upstream) for each in [name, "nginx"]]
            for figure, values in trial(lab, upstream, pair, bodies[name]):
                figures[figure].append(values)
            for proxy in pair:
                proxy.stop()
        for figure, samples in figures.items():
            if name == DROP_IN and not figure.startswith("CPU"):
                continue
            unit = "µs" if figure.startswith("CPU") else "MB"
            of = f"{name} ({median(value for value, _ in samples):.3g} {unit}), to nginx"
            target = TARGETS.get(figure) if name in [OURS, DROP_IN] else None
            ratios = [ratio for _, ratio in samples]
            yield Row(figure, of, ratios, at_most=target, is_for_every_run=figure == PEAK)


def start(lab: Lab, name: str, upstream: Nginx) -> Process:
    proxy: Process
    if name in peers.NAMES:
        proxy = peers.start(lab, name, upstream)
    else:
        mode = DROP_IN_MODE if name == DROP_IN else {}
        proxy = Sidecar(lab, upstream.variables | mode)
        proxy.connect_made_up(1)
        if name == DROP_IN:
            proxy.use_placeholder()
    call(proxy.port, f"/v3/merchants/{merchant(0)}/small", token=proxy.token)
    return proxy


def trial(
    lab: Lab, upstream: Nginx, pair: list[Process], bodies: list[str]
) -> Iterator[tuple[str, tuple[float, float]]]:
    """Each figure of the first proxy, and its ratio to the second's."""

    def memory(field: str) -> list[float]:
        return [proxy.megabytes(field) for proxy in pair]

    def with_ratio(first: float, second: float) -> tuple[float, float]:
        return first, first / second

    yield "Private memory, idle", with_ratio(*memory("RssAnon"))
    for body in bodies:
        runs = [
            with_ratio(*(load.run(lab, upstream, p, body, seconds=1).cpu_micros for p in pair))
            for _ in range(PAIRS)
        ]
        micros, ratios = zip(*runs, strict=True)
        yield f"CPU per call, {BODIES[body]}", (median(micros), median(ratios))
    # The kernel keeps the peak of the whole only, but file pages do not shrink here.
    peaks = zip(memory("VmHWM"), memory("RssFile"), memory("RssShmem"), strict=True)
    yield PEAK, with_ratio(*(peak - file - shm for peak, file, shm in peaks))
    yield "Whole RSS, peak", with_ratio(*memory("VmHWM"))
