"""Runs an instrumented binary under a mixed load, so that it writes profiles for the compiler.

    train.py BINARY DIRECTORY

The sidecar runs around `workload.py`, once in each mode, against the simulator on loopback. The
profiles go to DIRECTORY. The simulator writes none, so the compiler treats its code as cold.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import workload

# Tokens last for seconds, so that refreshes run beside the calls. A shop's orders fill a reply of
# several hundred KiB.
SIMULATOR = "--tls --merchants 6 --access-lifetime 3s --limits false --shop-orders 1000"
# Pacing is on. These limits let most calls leave at once, and make some of them queue.
LIMITS = {
    "token_per_second": 2000,
    "token_concurrent": 4,
    "app_per_second": 8000,
    "app_concurrent": 14,
}


def main() -> None:
    binary, profiles = (Path(argument).resolve() for argument in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch, simulator(binary, Path(scratch)) as clover:
        for is_drop_in in [False, True]:
            home = Path(tempfile.mkdtemp(dir=scratch))
            variables = {
                **clover,
                "CLOVER_SIDECAR_CONFIG": str(write_config(home, clover, is_drop_in)),
                "CLOVER_SIDECAR_STORE_KEY": "a-sealing-key-for-the-training-run-only",
                "LLVM_PROFILE_FILE": str(profiles / "%p.profraw"),
                "PATH": os.environ["PATH"],
            }
            mode = "drop-in" if is_drop_in else "default"
            application = [sys.executable, "-B", workload.__file__, mode]
            subprocess.run([str(binary), "run", "--", *application], env=variables, check=True)


@contextmanager
def simulator(binary: Path, scratch: Path) -> Iterator[dict[str, str]]:
    """Yields the variables that point a sidecar at a new simulator, and at no other host."""
    command = [str(binary), "simulate", "--listen=127.0.0.1:0", f"--ca-out={scratch}/ca.pem"]
    with subprocess.Popen(
        command + SIMULATOR.split(),
        env={"LLVM_PROFILE_FILE": os.devnull},
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            variables: dict[str, str] = {}
            for line in process.stdout or []:
                variables.update(re.findall(r"^export (\w+)='(.*)'$", line))
                if "first merchant" in line:
                    break
            else:
                sys.exit("The simulator did not start.")
            yield variables
        finally:
            process.kill()


def write_config(home: Path, clover: dict[str, str], is_drop_in: bool) -> Path:
    """In drop-in mode the application brings its own tokens. Otherwise they are seeds."""
    seeds = []
    for merchant, token in [] if is_drop_in else workload.Simulator(clover).refresh_tokens():
        (home / merchant).write_text(token)
        seeds.append({"id": merchant, "refresh_token_file": merchant})
    config = {
        "proxy": {"listen": "127.0.0.1:0", "drop_in": is_drop_in, "take_over": "all"},
        "connect": {"listen": "127.0.0.1:0"},
        "admin": {"listen": "127.0.0.1:0", "socket": "admin.sock"},
        "merchants": {"seeds": seeds},
        "store": {"kind": "file", "path": "grants"},
        "limits": LIMITS,
        "log": {"level": "warn"},
    }
    (home / "config.yaml").write_text(json.dumps(config))
    return home / "config.yaml"


if __name__ == "__main__":
    main()
