"""The npm launcher cannot be told from the binary, on a Node with execve and on one without."""

import os
import pty
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from harness import (
    NPM_PACKAGE,
    assert_demo_works,
    failure,
    is_running,
    loopback_settings,
    output,
    pack,
    read_until,
    running,
    tool,
    user_env,
    wait_until,
)

APP = [sys.executable, Path(__file__).with_name("app.py")]


@dataclass
class Install:
    home: Path
    env: dict[str, str]
    has_execve: bool

    @property
    def launcher(self):
        return self.home / "node_modules/.bin/clover-sidecar"

    def around(self, *command):
        return [self.launcher, "run", "--", *command]


@pytest.fixture(scope="module", params=[False, True], ids=["child", "execve"])
def install(request, tmp_path_factory):
    home = tmp_path_factory.mktemp("npm")
    node = Path(os.environ["NEW_NODE"]) if request.param else tool("node")
    env = user_env(home, node) | loopback_settings("http://127.0.0.1:4390")
    assert output("node", "-p", "!!process.execve", env=env).strip() == str(request.param).lower()
    output("npm", "install", "--offline", "--prefix", home, NPM_PACKAGE, env=env)
    return Install(home, env, request.param)


def test_the_demo_works(install):
    assert_demo_works([install.launcher], install.env, install.home)


def test_it_steps_aside_where_node_can(install):
    with running(install.around(*APP), install.env) as launcher:
        _, sidecar = pids(launcher)
        assert (sidecar == launcher.pid) == install.has_execve


def test_the_application_finds_no_secret_in_the_launchers_variables(install):
    secret = "the-app-secret-0123456789"
    env = install.env | {"CLOVER_APP_SECRET": "$OUR_SECRET", "OUR_SECRET": secret}
    with running(install.around(*APP), env) as launcher:
        pids(launcher)
        variables = Path(f"/proc/{launcher.pid}/environ").read_text()
        assert "CLOVER_APP_SECRET=" in variables and secret not in variables


def test_arguments_streams_and_the_exit_code_pass_through(install):
    script = 'read -r line; echo "$line|$1|$2"; echo complaint >&2; exit 7'
    command = install.around("sh", "-c", script, "sh", "two words", "")
    done = subprocess.run(command, env=install.env, input="typed\n", capture_output=True, text=True)
    assert done.returncode == 7
    assert "typed|two words|\n" in done.stdout and "complaint\n" in done.stderr
    assert "Warning" not in done.stderr


@pytest.mark.parametrize(
    "name", ["INT", "TERM", "HUP", "QUIT", "USR1", "USR2", "TTIN", "TSTP", "WINCH", "ABRT"]
)
def test_a_signal_reaches_the_app_once(install, name):
    with running(install.around(*APP), install.env, stdin=subprocess.DEVNULL) as launcher:
        app, _ = pids(launcher)
        launcher.send_signal(signal.Signals[f"SIG{name}"])
        assert_got_once(launcher, app, name)


def test_a_repeated_signal_is_not_taken_for_an_echo(install):
    with running(install.around(*APP), install.env) as launcher:
        pids(launcher)
        for _ in range(3):
            launcher.send_signal(signal.SIGTTIN)
            read_until(launcher, "app got SIGTTIN")


def test_ctrl_c_ends_the_launcher_as_it_ends_the_app(install):
    app = ["sh", "-c", 'echo app started $$ $PPID; exec "$0" 600', tool("sleep")]
    with running(install.around(*app), install.env) as launcher:
        pids(launcher)
        os.killpg(launcher.pid, signal.SIGINT)
        assert launcher.wait(timeout=30) == -signal.SIGINT


def test_systemds_socket_reaches_the_app(install):
    systemd = ["sh", "-c", 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null', "-"]
    app = ["sh", "-c", 'read -r line <&3; echo "$line $((LISTEN_PID - $$))"']
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.sendall(b"hello\n")
        with running([*systemd, *install.around(*app)], install.env, stdin=theirs) as launcher:
            assert launcher.communicate(timeout=30)[0] == "hello 0\n"


@pytest.mark.parametrize(("key", "name"), [(b"\x03", "SIGINT"), (b"\x1c", "SIGQUIT")])
def test_a_key_on_a_terminal_reaches_the_app_once(install, key, name):
    keyboard, terminal = pty.openpty()
    # A session's leader takes the first terminal that it opens as its own.
    on_terminal = ["sh", "-c", 'exec "$@" <"$0"', os.ttyname(terminal), *install.around(*APP)]
    with running(on_terminal, install.env) as launcher:
        app, _ = pids(launcher)
        os.write(keyboard, key)
        assert_got_once(launcher, app, name)
    os.close(keyboard)
    os.close(terminal)


def test_a_binary_that_dies_of_a_signal_is_reported_so(install):
    with running(install.around(*APP), install.env) as launcher:
        _, sidecar = pids(launcher)
        os.kill(sidecar, signal.SIGKILL)
        # A shell shows both as 137.
        assert launcher.wait(timeout=30) == (-9 if install.has_execve else 137)


def test_a_killed_launcher_leaves_no_demo(install):
    with running([install.launcher, "demo"], install.env) as launcher:
        read_until(launcher, "Ctrl-C")
        children = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()
        assert len(children) == (0 if install.has_execve else 1)
        launcher.kill()
        wait_until(lambda: not any(is_running(int(child)) for child in children))


def test_a_killed_launcher_leaves_neither_sidecar_nor_app(install):
    app = ["sh", "-c", 'echo app started $$ $PPID; exec "$0" 600', tool("sleep")]
    with running(install.around(*app), install.env) as launcher:
        started = pids(launcher)
        launcher.kill()
        wait_until(lambda: not any(map(is_running, started)))


def test_a_binary_that_may_not_be_executed_is_named(install, request):
    binary = install.home / "node_modules/clover-sidecar/binaries/linux-x64/clover-sidecar"
    binary.chmod(0o644)
    request.addfinalizer(lambda: binary.chmod(0o755))
    assert f"{binary} may not be executed" in failure([install.launcher], install.env)


@pytest.mark.parametrize(("platform", "advice"), [("win32", "WSL"), ("freebsd", "cargo install")])
def test_a_platform_with_no_binary_is_named(install, platform, advice):
    script = f"Object.defineProperty(process, 'platform', {{value: '{platform}'}});"
    script += f"require('{install.launcher}')"
    (line,) = failure(["node", "-e", script], install.env).splitlines()
    assert f"no binary for {platform}-x64, only for linux-x64" in line and advice in line


@pytest.mark.parametrize("options", ["", "--require=./preload.cjs"])
@pytest.mark.parametrize(
    "arguments",
    ["--env-file .env check", "run --env-file=.env -- app", "run -- node --env-file=.env app.js"],
)
def test_nothing_in_an_env_file_reaches_the_binary(install, tmp_path, options, arguments):
    binary = f'#!/bin/sh\necho "$*"; exec {tool("env")}\n'
    pack(tmp_path, "linux-x64", binary=binary.encode())
    output("tar", "-xzf", *tmp_path.glob("*.tgz"), "-C", tmp_path)
    (tmp_path / ".env").write_text(f"FROM_FILE=1\nBOTH=file\nNODE_OPTIONS={options}\n")
    (tmp_path / "preload.cjs").write_text("process.loadEnvFile()")

    command = [tmp_path / "package/launcher.js", *arguments.split()]
    printed = output(*command, env=install.env | {"BOTH": "réal=1\n2"}, cwd=tmp_path)
    assert printed.startswith(f"{arguments}\n") and "\nBOTH=réal=1\n2\n" in printed
    assert "FROM_FILE" not in printed and "NODE_OPTIONS" not in printed


def pids(launcher):
    """Waits for the app to start, and returns its process id and the sidecar's."""
    return [int(pid) for pid in read_until(launcher, "app started").split()[2:]]


def assert_got_once(launcher, app, name):
    assert name in read_until(launcher, "app got")
    # No event says that a second copy is not coming, so this gives one time to arrive.
    time.sleep(0.5)
    os.kill(app, signal.SIGVTALRM)
    assert "app got" not in launcher.stdout.read()
    assert launcher.wait(timeout=30) == 7
