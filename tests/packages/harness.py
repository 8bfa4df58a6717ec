"""Finds the packages, and runs programs as a user who has no Rust would."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

ROOT = Path(__file__).resolve().parents[2]
VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
DIST = ROOT / "target/dist"
BINARY = DIST / "clover-sidecar"
NOTICES = DIST / "THIRD-PARTY-NOTICES.txt"
ARCHIVE = DIST / f"clover-sidecar-{VERSION}-linux-x64.tar.gz"
(NPM_PACKAGE,) = DIST.glob("*.tgz")
(WHEEL,) = DIST.glob("*.whl")
PROXY = "http://127.0.0.1:4380"

TRIPLES = {
    "darwin-arm64": "aarch64-apple-darwin",
    "darwin-x64": "x86_64-apple-darwin",
    "linux-arm64": "aarch64-unknown-linux-gnu",
    "linux-x64": "x86_64-unknown-linux-gnu",
}
# Runs pack.py as if rustc had named the target in the first argument, and without asking cargo.
PACK = """
import project, runpy, sys, tomllib
target = sys.argv.pop(1)
project.target = lambda: target
project.manifest = lambda: tomllib.loads((project.ROOT / "Cargo.toml").read_text())["package"]
runpy.run_module("pack", run_name="__main__")
"""

Command = Sequence[str | Path]
Env = Mapping[str, str]


def tool(name: str) -> Path:
    path = shutil.which(name)
    assert path, f"{name} is missing"
    return Path(path)


def user_env(home: Path, node: Path | None = None) -> dict[str, str]:
    """The variables of a user whose path has only Node, npm and what a wrapper script needs."""
    programs = home / "programs"
    programs.mkdir()
    for name in ["sh", "dirname", "realpath", "sed", "uname", "npm", "npx"]:
        (programs / name).symlink_to(tool(name))
    (programs / "node").symlink_to(node or tool("node"))
    quiet = {f"npm_config_{name}": "false" for name in ["audit", "fund", "update_notifier"]}
    return {"PATH": str(programs), "HOME": str(home), "TMPDIR": str(home), **quiet}


def loopback_settings(clover: str) -> dict[str, str]:
    """Variables for a sidecar that finds every Clover host at the URL `clover`."""
    hosts = ["API", "AUTHORIZE", "ECOMMERCE", "TOKENIZATION"]
    return {"CLOVER_APP_ID": "SIMULATEDAPP1", **{f"CLOVER_URLS_{host}": clover for host in hosts}}


def output(*command: str | Path, env: Env | None = None, cwd: Path | None = None) -> str:
    done = subprocess.run(command, env=env, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def failure(command: Command, env: Env, cwd: Path | None = None) -> str:
    """Returns the complaint of a command that must fail, and not by crashing."""
    done = subprocess.run(command, env=env, cwd=cwd, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, ""), done.stderr
    assert "    at " not in done.stderr and "Traceback" not in done.stderr, done.stderr
    return done.stderr


def pack(
    dist: Path, platform: str, *others: Path, binary: bytes = b"", env: Env | None = None
) -> None:
    """Packs what a build on `platform` would. By default, its binary prints the platform's name."""
    dist.mkdir(parents=True, exist_ok=True)
    (dist / BINARY.name).write_bytes(binary or f"#!/bin/sh\necho {platform}\n".encode())
    (dist / BINARY.name).chmod(0o755)
    with NOTICES.open() as notices:
        title = notices.readline().replace(TRIPLES["linux-x64"], TRIPLES[platform])
    (dist / NOTICES.name).write_text(title)
    command: Command = [sys.executable, "-B", "-c", PACK, TRIPLES[platform], dist, *others]
    output(*command, env=env, cwd=ROOT / "deploy/release")


def fetch(url: str) -> Any:
    with build_opener(ProxyHandler({})).open(url, timeout=30) as reply:
        return json.load(reply)


def wait_until(is_done: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not is_done():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_running(pid: int) -> bool:
    try:
        return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


@contextmanager
def running(command: Command, env: Env, **options: Any) -> Iterator[subprocess.Popen[str]]:
    """Runs `command` in a session of its own, and at the end kills whatever is left of it."""
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True, **options}
    with subprocess.Popen(command, env=env, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def read_until(process: subprocess.Popen[str], text: str) -> str:
    """Returns the first line of output that has `text`."""
    assert process.stdout
    for line in process.stdout:
        if text in line:
            return str(line)
    raise AssertionError(f"it ended without printing {text!r}")


def assert_demo_works(command: Command, env: Env, cwd: Path) -> None:
    """Does the main job: a call with no token reaches the simulated Clover with one."""
    with running([*command, "demo"], env, cwd=cwd) as demo:
        read_until(demo, "Ctrl-C")
        assert fetch(f"{PROXY}/v3/merchants/current/items")["elements"]
        demo.terminate()
        assert demo.wait(timeout=30) == 0
