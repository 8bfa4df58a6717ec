"""Instructions and allocations per call, counted by callgrind.

They hardly depend on what else the machine is doing, so they show a gain that timing would hide.
"""

import re
import subprocess
from collections.abc import Iterator

import load
from lab import Lab
from sidecar import Sidecar
from table import Row
from upstream import Nginx

CALLGRIND = "valgrind --tool=callgrind --compress-strings=no --callgrind-out-file=profile"
ALLOCATION = re.compile(r"^cfn=(?:malloc|calloc|realloc)\ncalls=(\d+)", re.MULTILINE)


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    upstream = Nginx(lab)
    sidecar = Sidecar(lab, upstream.variables, under=CALLGRIND.split())
    sidecar.connect_made_up(1)

    def control(action: str) -> None:
        command = ["callgrind_control", action, str(sidecar.child.pid)]
        subprocess.run(command, check=True, capture_output=True)

    # This opens the connections to the upstream, whose handshakes are no part of a call.
    load.run(lab, upstream, sidecar, "small", seconds=5)
    instructions, allocations = [], []
    for dump in range(1, repeats + 1):
        control("--zero")
        calls = load.run(lab, upstream, sidecar, "small", seconds=5).calls
        control("--dump")
        profile = (lab.directory / f"profile.{dump}").read_text()
        instructions.append(int(profile.split("\ntotals: ")[1]) / calls)
        allocations.append(sum(map(int, ALLOCATION.findall(profile))) / calls)
    yield Row("Instructions per call", "1 KiB", instructions)
    # The packaged binary is static and stripped, so callgrind cannot tell which function is malloc.
    # CARGO_PROFILE_RELEASE_STRIP=none keeps the names.
    if any(allocations):
        yield Row("Allocations per call", "1 KiB", allocations)
