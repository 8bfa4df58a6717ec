"""The steps of a release that can run here, and installs of what they would publish."""

import filecmp
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from harness import (
    BINARY,
    NOTICES,
    ROOT,
    TRIPLES,
    VERSION,
    assert_demo_works,
    failure,
    output,
    pack,
    user_env,
)

RELEASE = {"RELEASE_REPOSITORY": "http://127.0.0.1/source"}
UNAMES = {
    "darwin-arm64": ("Darwin", "arm64"),
    "darwin-x64": ("Darwin", "x86_64"),
    "linux-arm64": ("Linux", "aarch64"),
    "linux-x64": ("Linux", "x86_64"),
}
# The builders' machines are stood in for, and so are the binaries that cannot run on this one.
PROGRAMS = {
    "uname": 'if [ "$1" = -s ]; then echo "$SYSTEM"; else echo "$SYSTEM $MACHINE"; fi',
    "apt-get": ': >"glibc-source_$MACHINE.deb"',
}
STAND_IN = f"#!/bin/sh\necho clover-sidecar {VERSION}\n".encode()


def builder(checkout, platform):
    """Returns the variables with which `publish` runs as it would on that platform."""
    shutil.copytree(ROOT / "deploy/release", checkout / "deploy/release", dirs_exist_ok=True)
    for name, script in PROGRAMS.items():
        (checkout / name).write_text(f"#!/bin/sh\n{script}\n")
        (checkout / name).chmod(0o755)
    system, machine = UNAMES[platform]
    env = {"PATH": f"{checkout}:/usr/bin", "GITHUB_REF_NAME": f"v{VERSION}"}
    return env | {"SYSTEM": system, "MACHINE": machine}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """A checkout with what the four builders have collected."""
    merged = tmp_path_factory.mktemp("release")
    for platform in TRIPLES:
        checkout = tmp_path_factory.mktemp(platform)
        binary = BINARY.read_bytes() if platform == "linux-x64" else STAND_IN
        pack(checkout / "target/dist", platform, binary=binary, env=RELEASE)
        output(checkout / "deploy/release/publish", "collect", env=builder(checkout, platform))
        shutil.rmtree(checkout / "target/dist")
        shutil.copytree(checkout, merged, dirs_exist_ok=True)
    return merged


@pytest.mark.parametrize(("tag", "code"), [(f"v{VERSION}", 0), ("v99.0.0", 1)])
def test_the_tag_must_be_the_version_of_the_crate_and_the_chart(tag, code):
    env = os.environ | {"GITHUB_REF_NAME": tag}
    assert subprocess.run([ROOT / "deploy/release/publish", "check"], env=env).returncode == code


def test_a_build_that_is_not_for_publishing_is_not_collected(tmp_path):
    pack(tmp_path / "target/dist", "linux-x64", binary=STAND_IN)
    env = builder(tmp_path, "linux-x64")
    error = failure([tmp_path / "deploy/release/publish", "collect"], env)
    assert "without RELEASE_REPOSITORY" in error
    assert not (tmp_path / "target/publish").exists()


def test_a_release_has_an_archive_for_each_platform(release):
    archives = sorted(file.name for file in release.glob("target/publish/downloads/*.tar.gz"))
    assert archives == [f"clover-sidecar-{VERSION}-{platform}.tar.gz" for platform in TRIPLES]


def test_npm_picks_this_platforms_binary_from_a_published_release(tmp_path, release, registry):
    env = user_env(tmp_path)
    address = registry.address
    (tmp_path / ".npmrc").write_text(f"registry=http://{address}\n//{address}/:_authToken=none\n")
    runner = env | {"PATH": f"{env['PATH']}:/usr/bin", "GITHUB_REF_NAME": f"v{VERSION}"}
    # The second time, there must be nothing left to publish.
    for _ in range(2):
        output(release / "deploy/release/publish", "npm", env=runner)
    assert registry.published == [*(f"clover-sidecar-{p}" for p in TRIPLES), "clover-sidecar"]

    app = tmp_path / "app"
    output("npm", "install", "--prefix", app, "clover-sidecar", env=env)
    installed = sorted(package.name for package in app.glob("node_modules/clover-*"))
    assert installed == ["clover-sidecar", "clover-sidecar-linux-x64"]
    assert_demo_works([app / "node_modules/.bin/clover-sidecar"], env, app)

    (tmp_path / "mac.cjs").write_text("Object.defineProperty(process,'platform',{value:'darwin'})")
    mac = env | {"NODE_OPTIONS": f"--require={tmp_path}/mac.cjs"}
    output("npm", "ci", env=mac, cwd=app)
    installed = sorted(package.name for package in app.glob("node_modules/clover-*"))
    assert installed == ["clover-sidecar", "clover-sidecar-darwin-x64"]
    assert VERSION in output(app / "node_modules/.bin/clover-sidecar", env=mac)

    error = failure([app / "node_modules/.bin/clover-sidecar"], env)
    assert "clover-sidecar-linux-x64, which holds the binary, is not installed" in error
    assert "--omit=optional" in error


def test_pip_installs_the_bare_binary_from_a_published_release(tmp_path, release):
    env = user_env(tmp_path)
    output(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv", env=env)
    pip = [sys.executable, "-m", "pip", f"--python={tmp_path}/venv/bin/python", "install"]
    pip += ["--no-index", f"--find-links={release}/target/publish/pypi"]
    output(*pip, f"clover-sidecar=={VERSION}", env=env)
    command = tmp_path / "venv/bin/clover-sidecar"
    assert filecmp.cmp(command, BINARY, shallow=False)
    assert_demo_works([command], env, tmp_path)


@pytest.mark.parametrize(
    ("platform", "taken"),
    [
        ("manylinux2014_x86_64", "musllinux_1_1_x86_64"),
        ("manylinux_2_17_x86_64", "musllinux_1_1_x86_64"),
        ("musllinux_1_1_x86_64", "musllinux_1_1_x86_64"),
        ("manylinux2014_aarch64", "musllinux_1_1_aarch64"),
        ("macosx_14_0_arm64", "macosx_11_0_arm64"),
        ("macosx_14_0_x86_64", "macosx_11_0_x86_64"),
        ("win_amd64", None),
    ],
)
def test_pip_takes_each_platforms_own_wheel(tmp_path, release, platform, taken):
    pip = [sys.executable, "-m", "pip", "download", "--no-index", "--only-binary=:all:"]
    pip += [f"--find-links={release}/target/publish/pypi", f"--platform={platform}"]
    done = subprocess.run([*pip, "clover-sidecar"], env=user_env(tmp_path), cwd=tmp_path)
    assert (done.returncode == 0) == bool(taken)
    assert [file.stem.endswith(taken) for file in tmp_path.glob("*.whl")] == [True] * bool(taken)


def test_the_published_wheels_are_well_formed(tmp_path, release):
    wheels = list(release.glob("target/publish/pypi/*"))
    assert len(wheels) == len(TRIPLES)
    output("twine", "check", "--strict", *wheels)
    for wheel in wheels:
        output("wheel", "unpack", "--dest", tmp_path, wheel)  # checks every hash in RECORD


def test_every_published_package_with_a_binary_has_its_notices(release):
    files = release / "target/publish"
    for wheel in files.glob("pypi/*"):
        with zipfile.ZipFile(wheel) as archive:
            assert any(name.endswith(f"/licenses/{NOTICES.name}") for name in archive.namelist())
    for platform, triple in TRIPLES.items():
        tarball = files / f"npm/clover-sidecar-{platform}-{VERSION}.tgz"
        assert triple in output("tar", "-xzOf", tarball, f"package/{NOTICES.name}")
