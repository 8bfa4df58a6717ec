"""Rewrites build/order.txt from the functions that a running sidecar enters. Needs valgrind.

CARGO_PROFILE_RELEASE_STRIP=false cargo build --release
CLOVER_SIDECAR_BIN=target/release/clover-sidecar python benches/order.py
"""

import re
import subprocess
from collections import Counter
from pathlib import Path

import load
from lab import Lab, call
from sidecar import BINARY, Sidecar, file_store
from upstream import Nginx

# A function entered this often is on the way of every call.
OFTEN = 200


def main() -> None:
    with Lab() as lab:
        upstream, profile = Nginx(lab), lab.directory / "profile"
        flags = f"--tool=callgrind --demangle=no --callgrind-out-file={profile}"
        config = lab.write("config.yaml", "limits: {token_per_second: 9999, app_per_second: 9999}")
        variables = upstream.variables | file_store(lab, "grants")
        variables["CLOVER_SIDECAR_CONFIG"] = config
        sidecar = Sidecar(lab, variables, is_paced=True, under=["valgrind", *flags.split()])
        sidecar.connect_made_up(1)
        for body in upstream.bodies:
            load.run(lab, upstream, sidecar, body, connections=8, seconds=2)
        call(sidecar.admin, "/metrics")
        sidecar.stop()
        entered = entries(profile.read_text())

    often, seldom, unused = set(), set(), Counter[str]()
    symbols = subprocess.check_output(["nm", "--defined-only", "--print-size", BINARY], text=True)
    for size, name in re.findall(r"^\w+ (\w+) [tT] (\S+)$", symbols, re.MULTILINE):
        if entered[name] >= OFTEN:
            often.add(pattern(name))
        elif entered[name]:
            seldom.add(pattern(name))
        else:
            unused[pattern(name)] += int(size, 16)
    # A generic function's pattern matches all its copies, which can cost more than it saves.
    seldom = {name for name in seldom - often if unused[name] < 64 * 1024}
    Path("build/order.txt").write_text("\n".join([*sorted(often), *sorted(seldom), ""]))


def entries(profile: str) -> Counter[str]:
    """How often each function was called. Callgrind gives a name once, and then only its number."""
    names = dict(re.findall(r"^c?fn=(\(\d+\)) ([^'\n]+)", profile, re.MULTILINE))
    counts: Counter[str] = Counter()
    for number, calls in re.findall(r"^cfn=(\(\d+\)).*\ncalls=(\d+)", profile, re.MULTILINE):
        counts[names[number]] += int(calls)
    return counts


def pattern(symbol: str) -> str:
    """Leaves out the hashes and versions, which differ from one build to the next."""
    symbol = re.sub(r"17h[0-9a-f]{16}E.*", "17h*", symbol)
    symbol = re.sub(r"^aws_lc_[0-9_]+", "aws_lc_*_", symbol)
    return re.sub(r"Cs[0-9A-Za-z]+_", "Cs*_", re.sub(r"\.\d+$", "*", symbol))


if __name__ == "__main__":
    main()
