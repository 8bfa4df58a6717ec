"""Each package installs outside the checkout, with no Rust and no network, and does the job."""

import json
import sys
import tarfile
import zipfile

from harness import (
    ARCHIVE,
    BINARY,
    DIST,
    NOTICES,
    NPM_PACKAGE,
    VERSION,
    WHEEL,
    assert_demo_works,
    output,
    tool,
    user_env,
)


def test_the_archive_works(tmp_path):
    output("tar", "-xzf", ARCHIVE, "-C", tmp_path)
    (binary,) = tmp_path.glob("*/clover-sidecar")
    assert_demo_works([binary], user_env(tmp_path), tmp_path)


def test_the_wheel_works_with_pip(tmp_path):
    env = user_env(tmp_path)
    output(sys.executable, "-m", "venv", tmp_path / "venv", env=env)
    output(tmp_path / "venv/bin/pip", "install", "--no-index", WHEEL, env=env)
    assert_demo_works([tmp_path / "venv/bin/clover-sidecar"], env, tmp_path)


def test_the_wheel_works_with_uvx(tmp_path):
    options = ["--offline", f"--python={sys.executable}", f"--from={WHEEL}"]
    assert_demo_works([tool("uvx"), *options, "clover-sidecar"], user_env(tmp_path), tmp_path)


def test_the_npm_package_works_and_installs_again_from_its_lock_file(tmp_path):
    env = user_env(tmp_path)
    (tmp_path / "package.json").write_text("{}")
    for install in [["install", str(NPM_PACKAGE)], ["ci"]]:
        output("npm", *install, "--offline", "--ignore-scripts", env=env, cwd=tmp_path)
    assert VERSION in output("npx", "--offline", "clover-sidecar", "-V", env=env, cwd=tmp_path)
    assert_demo_works([tmp_path / "node_modules/.bin/clover-sidecar"], env, tmp_path)


def test_the_wheel_is_well_formed(tmp_path):
    output("twine", "check", "--strict", WHEEL)
    output("wheel", "unpack", "--dest", tmp_path, WHEEL)  # checks every hash in RECORD


def test_every_package_holds_the_one_binary_and_its_notices():
    for file in [BINARY, NOTICES]:
        with zipfile.ZipFile(WHEEL) as wheel:
            copies = [wheel.read(f"clover_sidecar/binaries/linux-x64/{file.name}")]
        copies += [member(tarball, file.name) for tarball in [ARCHIVE, NPM_PACKAGE]]
        assert [copy == file.read_bytes() for copy in copies] == [True] * 3


def test_the_notices_cover_what_is_linked():
    notices = NOTICES.read_text()
    for text in [
        "statically linked with the GNU C Library",
        "GNU LESSER GENERAL PUBLIC LICENSE",
        "The Rust Project Developers",
        "\naws-lc-sys ",
        "OpenSSL",
        "\ntokio ",
        "\nkube ",  # has no licence file of its own
    ]:
        assert text in notices
    assert "\ntempfile " not in notices


def test_the_checksums_cover_every_file():
    checked = output("sha256sum", "--check", "SHA256SUMS", cwd=DIST)
    assert len(checked.splitlines()) == len(list(DIST.iterdir())) - 1


def test_the_npm_package_asks_nothing_of_an_installer():
    fields = json.loads(member(NPM_PACKAGE, "package.json"))
    assert not fields.keys() & {"os", "cpu", "scripts", "dependencies", "optionalDependencies"}


def member(tarball, name):
    with tarfile.open(tarball) as archive:
        (found,) = (each for each in archive if each.name.endswith(f"/{name}"))
        file = archive.extractfile(found)
        assert file
        return file.read()
