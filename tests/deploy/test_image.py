"""Builds deploy/Dockerfile and runs the result, with no registry and no container runtime.

Two local images stand in for the bases. One borrows this machine's toolchain; the other has
only what the binary may expect of the real one. Every test runs on the image that the Dockerfile
compiles, and on the one that a release makes from its archive.
"""

import filecmp
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from programs import BINARY, DEPLOY, ROOT, fetch, free_addresses, loopback_settings, output, serving

PROFILE = os.environ.get("PACKAGE_PROFILE", "dev")
DIST = ROOT / "target/dist"
CA_ROOTS = "/etc/ssl/certs/ca-certificates.crt"
DOCS = "/usr/share/doc/clover-sidecar"
TOOLCHAIN = ["/usr/bin", "/usr/include", "/usr/lib", "/usr/lib64", "/usr/share"]
TOOLCHAIN += ["/etc/alternatives", "/var/lib/dpkg"]
BUILD_VARIABLES = {"CARGO_INCREMENTAL", "RUSTFLAGS"}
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
def archive():
    output("nice", DEPLOY / "release/build", PROFILE)
    (archive,) = DIST.glob("*.tar.gz")
    return archive


@pytest.fixture(scope="module", params=["compiled", "prebuilt"])
def image(request, archive, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("image")
    env = {"PATH": os.environ["PATH"], "TMPDIR": str(scratch)}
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
        (root / "etc").mkdir()
        shutil.copy("/etc/os-release", root / "etc")
        for link in ["bin", "lib", "lib64"]:
            (root / link).symlink_to(f"usr/{link}")

    def fill_runtime(root):
        copy = root / CA_ROOTS.lstrip("/")
        copy.parent.mkdir(parents=True)
        shutil.copy(CA_ROOTS, copy)

    bud = [
        "bud",
        "--isolation=chroot",
        "--pull-never",
        f"--build-arg=RUNTIME_IMAGE={stand_in('localhost/runtime', fill_runtime)}",
        "--tag=localhost/clover-sidecar",
    ]
    if request.param == "prebuilt":
        # No build image exists, so this fails if it tries to compile.
        bud.append("--build-arg=BUILD_IMAGE=localhost/none")
        output(DEPLOY / "release/image", archive, "buildah", *storage, *bud, env=env)
    else:
        # Lent at their own paths, these let cargo reuse what it compiled for the archive.
        cargo = os.environ.get("CARGO_HOME", Path.home() / ".cargo")
        target = os.environ.get("CARGO_TARGET_DIR", ROOT / "target")
        rust = output("rustc", "--print", "sysroot").strip()
        variables = [f"PATH={rust}/bin:/usr/bin", f"CARGO_HOME={cargo}", "CARGO_NET_OFFLINE=true"]
        variables += [f"CARGO_TARGET_DIR={target}"]
        variables += [f"{name}={os.environ[name]}" for name in BUILD_VARIABLES & os.environ.keys()]
        buildah(
            *bud,
            *(f"--volume={directory}:{directory}:ro" for directory in [*TOOLCHAIN, rust, cargo]),
            f"--volume={target}:{target}",
            f"--build-arg=BUILD_IMAGE={stand_in('localhost/build', fill_build, *variables)}",
            f"--build-arg=PROFILE={PROFILE}",
            f"--file={DEPLOY}/Dockerfile",
            ROOT,
        )
    config = json.loads(buildah("inspect", "localhost/clover-sidecar"))["OCIv1"]["config"]
    container = buildah("from", "--pull-never", "localhost/clover-sidecar")
    yield Image(Path(buildah("mount", container)), config)
    shutil.rmtree(scratch)


def test_it_adds_only_the_binary_and_its_licences_to_its_base(image, capsys):
    files = {f"/{f.relative_to(image.root)}": f for f in image.root.rglob("*") if f.is_file()}
    (binary,) = image.config["Entrypoint"]
    notices = f"{DOCS}/THIRD-PARTY-NOTICES.txt"
    assert files.keys() == {binary, notices, f"{DOCS}/LICENSE", CA_ROOTS}
    for name in [binary, notices]:
        assert filecmp.cmp(files[name], DIST / files[name].name, shallow=False)
    size = {name: file.stat().st_size / 1e6 for name, file in files.items()}
    with capsys.disabled():
        print(f"\n{PROFILE} image: {sum(size.values()):.1f} MB, binary {size[binary]:.1f} MB")


def test_its_user_owns_the_file_store(image):
    state = (image.root / "var/lib/clover-sidecar").stat()
    assert f"{state.st_uid}:{state.st_gid}" == image.config["User"]


def test_it_has_the_demo(image):
    output(*image.command("demo", "--help"), env=image.env)


def test_the_dockerfile_has_no_mount_for_a_hosted_builder_to_reject():
    assert "--mount" not in (DEPLOY / "Dockerfile").read_text()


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
            assert json.loads(fetch(f"http://{proxy}/v3/merchants/{merchant}"))["id"] == merchant
            process = Path(f"/proc/{sidecar.pid}")
            assert "\nUid:\t65532\t65532\t65532\t65532\n" in (process / "status").read_text()
            assert os.statvfs(process / "root").f_flag & os.ST_RDONLY
            sidecar.terminate()
            assert sidecar.wait(timeout=10) == 0
