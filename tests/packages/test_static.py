"""The Linux binary needs nothing from its host, and loads nothing from it."""

import json
import shutil
import socket
import socketserver
import ssl
import threading
from pathlib import Path
from urllib.request import urlopen

import pytest

from harness import (
    BINARY,
    PROXY,
    assert_demo_works,
    fetch,
    is_listening,
    loopback_settings,
    read_until,
    running,
    tool,
    wait_until,
)

# The simulator's certificate is for `localhost`. At this address, only a real look-up finds it.
CLOVER = "127.0.0.9"
SETTINGS = loopback_settings("https://localhost:4390")
# `compat` and `hesiod` come with Debian's C library, so a binary that tries can load them.
FOREIGN_NSSWITCH = """\
hosts: compat mymachines mdns4_minimal resolve myhostname hesiod files dns
passwd: compat systemd sss files
"""


@pytest.fixture
def root(tmp_path):
    """A file system that has the binary and nothing else."""
    (tmp_path / "etc").mkdir()
    shutil.copy(BINARY, tmp_path)
    return tmp_path


@pytest.fixture
def merchant(root):
    """Serves a simulator over TLS, and puts the settings for one of its merchants in `root`."""
    ca = root / "ca.pem"
    simulate = [str(BINARY), "simulate", "--tls", f"--listen={CLOVER}:4390", f"--ca-out={ca}"]
    with running(simulate, {}) as simulator:
        read_until(simulator, "first merchant")
        url = f"https://{CLOVER}:4390/_simulator/tokens?kind=api"
        with urlopen(url, b"", context=ssl.create_default_context(cafile=ca)) as reply:
            (issued, *_) = json.load(reply)
        (root / "token").write_text(issued["api_token"])
        seeds = [{"id": issued["merchant_id"], "api_token_file": "token"}]
        config = {"clover": {"ca_file": "ca.pem"}, "merchants": {"seeds": seeds}}
        (root / "config.yaml").write_text(json.dumps(config))
        yield issued["merchant_id"]


def test_the_demo_works_with_no_c_library(root):
    (root / "tmp").mkdir()
    assert_demo_works([tool("chroot"), root, "/clover-sidecar"], {}, root)


@pytest.mark.parametrize("nsswitch", [None, FOREIGN_NSSWITCH], ids=["no nsswitch", "foreign"])
def test_it_finds_clover_in_etc_hosts_with_no_c_library(root, merchant, nsswitch):
    (root / "etc/hosts").write_text(f"{CLOVER} localhost\n")
    if nsswitch:
        (root / "etc/nsswitch.conf").write_text(nsswitch)
    with running(in_chroot(root), SETTINGS):
        assert current_merchant() == merchant


def test_it_finds_clover_by_dns_with_no_c_library(root, merchant):
    (root / "etc/resolv.conf").write_text("nameserver 127.0.0.53\n")
    with socketserver.UDPServer(("127.0.0.53", 53), NameServer) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with running(in_chroot(root), SETTINGS):
            assert current_merchant() == merchant
        server.shutdown()


def test_looking_up_a_host_loads_none_of_the_hosts_modules(root, merchant):
    command = with_etc(root, BINARY, "run", f"--config={root}/config.yaml")
    with running(command, SETTINGS | {"TMPDIR": str(root)}) as sidecar:
        assert current_merchant() == merchant
        assert libraries(sidecar.pid) == []


def test_looking_up_the_user_loads_none_of_the_hosts_modules(root):
    """A Postgres URL that names no user means the system's, which getpwuid supplies."""
    env = SETTINGS | {
        "TMPDIR": str(root),
        "CLOVER_SIDECAR_STORE_KIND": "postgres",
        "CLOVER_SIDECAR_STORE_URL": "postgres://127.0.0.1:5432/grants?sslmode=disable",
        "CLOVER_SIDECAR_STORE_KEY": "k" * 32,
    }
    postgres = socket.create_server(("127.0.0.1", 5432))
    postgres.settimeout(30)
    with postgres, running(with_etc(root, BINARY, "run"), env) as sidecar:
        with postgres.accept()[0] as connection:
            assert b"user\0root\0" in connection.recv(1000)
            assert libraries(sidecar.pid) == []
        assert sidecar.poll() is None


class NameServer(socketserver.BaseRequestHandler):
    """Answers that every name has the simulator's IPv4 address, and no other."""

    def handle(self):
        query, server = self.request
        question = query[12 : query.index(0, 12) + 5]
        is_for_ipv4 = question[-4:-2] == b"\0\1"
        header = query[:2] + b"\x81\x80\0\1\0" + bytes([is_for_ipv4]) + bytes(4)
        record = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4" + socket.inet_aton(CLOVER)
        server.sendto(header + question + record * is_for_ipv4, self.client_address)


def in_chroot(root):
    return [tool("chroot"), root, "/clover-sidecar", "run", "--config=/config.yaml"]


def with_etc(root, *command):
    """Runs among this machine's libraries. The mounts are private to the new namespace."""
    (root / "etc/hosts").write_text(f"{CLOVER} localhost\n")
    (root / "etc/nsswitch.conf").write_text(FOREIGN_NSSWITCH)
    mount = 'for f in hosts nsswitch.conf; do mount --bind "$0/etc/$f" /etc/$f; done; exec "$@"'
    return [tool("unshare"), "--mount", "sh", "-ec", mount, root, *command]


def current_merchant():
    wait_until(lambda: is_listening(4380))
    return fetch(f"{PROXY}/v3/merchants/SIMSHOP000000")["id"]


def libraries(pid):
    return [line for line in Path(f"/proc/{pid}/maps").read_text().splitlines() if ".so" in line]
