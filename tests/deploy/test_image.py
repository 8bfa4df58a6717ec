"""Builds deploy/Dockerfile and runs the result, with no registry and no container runtime.

Two local images stand in for the bases. One borrows this machine's toolchain; the other has
only what the binary may expect of the real one.
"""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from programs import BINARY, DEPLOY, ROOT, fetch, free_addresses, loopback_settings, output, serving

PROFILE = os.environ.get("IMAGE_PROFILE", "dev")
RUNTIME_FILES = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/lib64/ld-linux-x86-64.so.2",
    "/lib/x86_64-linux-gnu/libc.so.6",
    "/lib/x86_64-linux-gnu/libgcc_s.so.1",
    "/lib/x86_64-linux-gnu/libm.so.6",
]
# Takes the root, the user and the command. The mount is private to the new namespace.
READ_ONLY_CHROOT = 'mount --bind -o ro "$0" "$0" && user=$1 && shift && '
READ_ONLY_CHROOT += 'exec chroot --userspec="$user" --groups= "$0" "$@"'


@dataclass
class Image:
    root: Path
    config: dict[str, Any]

    def command(self, *arguments):
        enter = ["unshare", "--mount", "sh", "-c", READ_ONLY_CHROOT, self.root, self.config["User"]]
        return [*enter, *self.config["Entrypoint"], *(arguments or self.config["Cmd"])]

    @property
    def env(self):
        return {"PATH": os.environ["PATH"]}


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("image")
    # Buildah keeps cache mounts under TMPDIR, so a second build compiles only what changed.
    cache = Path(os.environ["IMAGE_CACHE"])
    cache.mkdir(parents=True, exist_ok=True)
    env = {"PATH": os.environ["PATH"], "TMPDIR": str(cache)}
    storage = ["--storage-driver=vfs", f"--root={scratch}/storage", f"--runroot={scratch}/run"]

    def buildah(*arguments):
        return output("nice", "buildah", *storage, *arguments, env=env).strip()

    def stand_in(name, fill, *variables):
        container = buildah("from", "scratch")
        fill(Path(buildah("mount", container)))
        buildah("config", *(f"--env={variable}" for variable in variables), container)
        buildah("commit", container, name)
        return name

    def fill_build(root):
        (root / "tmp").mkdir()
        for link in ["bin", "lib", "lib64"]:
            (root / link).symlink_to(f"usr/{link}")

    def fill_runtime(root):
        for file in RUNTIME_FILES:
            copy = root / file.lstrip("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)

    build = stand_in(
        "localhost/build",
        fill_build,
        "PATH=/rust/bin:/usr/bin",
        "CARGO_HOME=/cargo",
        "CARGO_NET_OFFLINE=true",  # building CLOVER_SIDECAR_BIN has fetched every crate
    )
    runtime = stand_in("localhost/runtime", fill_runtime, "PATH=/usr/local/bin")
    lent = ["/usr/bin", "/usr/include", "/usr/lib", "/usr/lib64", "/etc/alternatives"]
    buildah(
        "bud",
        "--isolation=chroot",
        "--pull-never",
        *(f"--volume={directory}:{directory}:ro" for directory in lent),
        f"--volume={output('rustc', '--print', 'sysroot').strip()}:/rust:ro",
        f"--volume={os.environ.get('CARGO_HOME', Path.home() / '.cargo')}:/cargo:ro",
        f"--build-arg=BUILD_IMAGE={build}",
        f"--build-arg=RUNTIME_IMAGE={runtime}",
        f"--build-arg=PROFILE={PROFILE}",
        f"--file={DEPLOY}/Dockerfile",
        "--tag=localhost/clover-sidecar",
        ROOT,
    )
    config = json.loads(buildah("inspect", "localhost/clover-sidecar"))["OCIv1"]["config"]
    container = buildah("from", "--pull-never", "localhost/clover-sidecar")
    yield Image(Path(buildah("mount", container)), config)
    shutil.rmtree(scratch)


def test_it_adds_one_file_to_its_base(image, capsys):
    files = {f"/{f.relative_to(image.root)}": f for f in image.root.rglob("*") if f.is_file()}
    (binary,) = image.config["Entrypoint"]
    assert files.keys() == {binary, *RUNTIME_FILES}
    size = {name: file.stat().st_size / 1e6 for name, file in files.items()}
    with capsys.disabled():
        print(f"\n{PROFILE} image: {sum(size.values()):.1f} MB, binary {size[binary]:.1f} MB")


def test_its_user_owns_the_file_store(image):
    state = (image.root / "var/lib/clover-sidecar").stat()
    assert f"{state.st_uid}:{state.st_gid}" == image.config["User"]


def test_it_has_no_simulator(image):
    done = subprocess.run(image.command("simulate", "--help"), env=image.env, capture_output=True)
    assert done.returncode == 2 and b"unrecognized subcommand" in done.stderr


@pytest.mark.parametrize(
    ("kind", "key", "place"),
    [
        ("kubernetes", "SECRET_NAME", "grants"),
        ("redis", "URL", "redis://127.0.0.1"),
        ("postgres", "URL", "postgres://127.0.0.1"),
    ],
)
def test_it_has_the_shared_stores(image, kind, key, place):
    store = {"KIND": kind, key: place, "KEY": "k" * 32}
    env = image.env | loopback_settings(clover=free_addresses(1)[0])
    env |= {f"CLOVER_SIDECAR_STORE_{name}": value for name, value in store.items()}
    output(*image.command("check"), env=env)


def test_it_proxies_a_call_without_root_on_a_read_only_root(image, request):
    clover = free_addresses(3)[0]
    with serving([BINARY, "simulate", "--listen", clover], {}, clover):
        (issued, *_) = json.loads(fetch(f"http://{clover}/_simulator/tokens?kind=api", b""))
        merchant = issued["merchant_id"]
        settings = image.root / "settings"
        settings.mkdir()
        request.addfinalizer(lambda: shutil.rmtree(settings))
        (settings / "token").write_text(issued["api_token"])
        seeds = [{"id": merchant, "api_token_file": "token"}]
        (settings / "config.yaml").write_text(json.dumps({"merchants": {"seeds": seeds}}))

        env = image.env | loopback_settings(clover)
        env["CLOVER_SIDECAR_CONFIG"] = "/settings/config.yaml"
        proxy = env["CLOVER_SIDECAR_PROXY_LISTEN"]
        with serving(image.command(), env, proxy) as sidecar:
            assert json.loads(fetch(f"http://{proxy}/v3/merchants/current"))["id"] == merchant
            process = Path(f"/proc/{sidecar.pid}")
            assert "\nUid:\t65532\t65532\t65532\t65532\n" in (process / "status").read_text()
            assert os.statvfs(process / "root").f_flag & os.ST_RDONLY
            sidecar.terminate()
            assert sidecar.wait(timeout=10) == 0
