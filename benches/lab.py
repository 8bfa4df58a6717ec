"""Processes on loopback, each pinned to a core, and what the kernel says that they cost."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

# The proxy has one core. Everything else, this program too, shares the other.
PROXY_CORE, OTHER_CORE = sorted(os.sched_getaffinity(0))[:2]
os.sched_setaffinity(0, {OTHER_CORE})

NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# These are below the ports of outgoing connections, and a simulator also takes the next two.
PORTS = itertools.count(20000, 3)


@dataclass
class Process:
    child: subprocess.Popen[bytes]
    port: int
    # What callers send as their bearer, if anything.
    token: str = ""

    def cpu_seconds(self) -> float:
        return sum(int(stat.split()[0]) for stat in self._threads("schedstat")) / 1e9

    def wake_ups(self) -> int:
        return sum(int(stat.split()[2]) for stat in self._threads("schedstat"))

    def megabytes(self, field: str = "VmRSS") -> float:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.child.pid}/fd"))

    def stop(self) -> None:
        self.child.terminate()
        self.child.wait()

    def _threads(self, file: str) -> list[str]:
        return [path.read_text() for path in Path(f"/proc/{self.child.pid}/task").glob(f"*/{file}")]


class Lab:
    """A scratch directory and the processes started in it, which all end together."""

    def __enter__(self) -> Self:
        # On the project's disk: the temporary directory may be in memory, where a sync is free.
        self._scratch = tempfile.TemporaryDirectory(dir="target", prefix="bench-")
        self.directory = Path(self._scratch.name).resolve()
        self._processes: list[Process] = []
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.child.kill()
            process.child.wait()
        self._scratch.cleanup()

    def write(self, name: str, text: str) -> str:
        (self.directory / name).write_text(text)
        return str(self.directory / name)

    def start(
        self, command: list[str], port: int, core: int, variables: dict[str, str] | None = None
    ) -> Process:
        """Returns once it listens on `port`."""
        log = self.directory / f"{port}.log"
        with log.open("w") as output:
            child = subprocess.Popen(
                ["taskset", "--cpu-list", str(core), *command],
                env={"PATH": os.environ["PATH"], **(variables or {})},
                cwd=self.directory,
                stdout=output,
                stderr=output,
            )
        process = Process(child, port)
        self._processes.append(process)

        def listens() -> bool:
            if child.poll() is not None:
                raise RuntimeError(f"{command[0]} ended:\n{log.read_text()}")
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        wait_until(listens)
        return process


def free_port() -> int:
    """Never the same one twice, since the first may not have been bound yet."""
    while True:
        port = next(PORTS)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def wait_until(holds: Callable[[], bool], every: float = 0.001, patience: float = 900) -> None:
    deadline = time.monotonic() + patience
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience} s for {holds}")
        time.sleep(every)


def call(
    port: int, path: str, method: str = "GET", body: object = None, token: str = ""
) -> tuple[int, bytes]:
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", data, method=method)
    if token:
        request.add_header("Authorization", f"Bearer {token}")
    try:
        with NO_PROXY.open(request) as reply:
            return reply.status, reply.read()
    except urllib.request.HTTPError as error:
        return error.code, error.read()


def call_json(
    port: int, path: str, method: str = "GET", body: object = None, token: str = ""
) -> Any:
    status, reply = call(port, path, method, body, token)
    require(status < 300, f"{method} {path} answered {status}: {reply!r}")
    return json.loads(reply or "null")


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise RuntimeError(otherwise)
