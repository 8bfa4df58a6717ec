"""Runs tools and servers. Every server here listens on loopback, and calls nothing else."""

import os
import random
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
BINARY = os.environ["SIDECAR_BIN"]


def output(*command: str | Path, env: Mapping[str, str] | None = None) -> str:
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def fetch(url: str, body: bytes | None = None) -> str:
    """A GET, or with a body a POST. Raises unless it succeeds."""
    with build_opener(ProxyHandler({})).open(url, body, timeout=10) as reply:
        return str(reply.read().decode())


def free_addresses(count: int) -> list[str]:
    """Consecutive ports, as the simulator wants, below those that the kernel hands out."""
    while True:
        first = random.randrange(20000, 30000)
        ports = range(first, first + count)
        with suppress(OSError):
            for port in ports:
                socket.create_server(("127.0.0.1", port)).close()
            return [f"127.0.0.1:{port}" for port in ports]


@contextmanager
def serving(
    command: Sequence[str | Path], env: Mapping[str, str], address: str
) -> Iterator[subprocess.Popen[bytes]]:
    """Runs `command` for the length of the block, which starts once `address` accepts."""
    host, port = address.split(":")
    with subprocess.Popen(command, env=env) as process:
        try:
            deadline = time.monotonic() + 30
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex((host, int(port))) == 0:
                        break
                assert process.poll() is None and time.monotonic() < deadline, "it never listened"
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


def loopback_settings(clover: str) -> dict[str, str]:
    """Variables for a sidecar on free ports, with every Clover host at the address `clover`."""
    listeners = zip(["PROXY", "CONNECT", "ADMIN"], free_addresses(3), strict=True)
    hosts = ["API", "AUTHORIZE", "ECOMMERCE", "TOKENIZATION"]
    return {
        "CLOVER_APP_ID": "ABCDEFGH12345",
        **{f"CLOVER_URLS_{host}": f"http://{clover}" for host in hosts},
        **{f"CLOVER_SIDECAR_{name}_LISTEN": address for name, address in listeners},
    }
