"""A build takes the binaries of other platforms from their packages, and refuses wrong ones."""

import gzip
import os
import re
import tarfile
import zipfile

import pytest

from harness import BINARY, DIST, ROOT, TRIPLES, VERSION, failure, output, pack

BUILD = ROOT / "deploy/release/build"
OLD = re.sub(r"\d", "0", VERSION)


@pytest.fixture(scope="module")
def mac(tmp_path_factory):
    dist = tmp_path_factory.mktemp("mac")
    pack(dist, "darwin-arm64")
    return dist


@pytest.mark.parametrize("kind", ["*.tar.gz", "*.tgz", "*.whl"])
def test_both_packages_get_each_binary_with_its_notices(tmp_path, mac, kind):
    pack(tmp_path / "arm", "linux-arm64", *mac.glob(kind))
    pack(tmp_path / "intel", "darwin-x64")
    pack(
        tmp_path / "all", "linux-x64", *tmp_path.glob("arm/*.whl"), *tmp_path.glob(f"intel/{kind}")
    )
    (tarball,), (wheel,) = tmp_path.glob("all/*.tgz"), tmp_path.glob("all/*.whl")
    output("tar", "-xzf", tarball, "-C", tmp_path)
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    for folder in [tmp_path / "package/binaries", tmp_path / "clover_sidecar/binaries"]:
        for platform, triple in TRIPLES.items():
            assert output("sh", folder / platform / "clover-sidecar") == f"{platform}\n"
            assert triple in (folder / platform / "THIRD-PARTY-NOTICES.txt").read_text()


def test_a_new_binary_takes_the_place_of_its_platforms_old_one(tmp_path, mac):
    pack(tmp_path, "darwin-arm64", *mac.glob("*.tgz"), binary=b"new")
    member = "package/binaries/darwin-arm64/clover-sidecar"
    assert output("tar", "-xzOf", *tmp_path.glob("*.tgz"), member) == "new"


def test_equal_inputs_give_equal_files(tmp_path, mac):
    pack(tmp_path, "darwin-arm64", *mac.glob("*.whl"))
    assert (tmp_path / "SHA256SUMS").read_text() == (mac / "SHA256SUMS").read_text()


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("missing.tgz", "Cannot read missing.tgz"),
        ("text.whl", "Cannot read text.whl"),
        ("cut.tgz", "Cannot read cut.tgz"),
        ("damaged.tgz", "Cannot read damaged.tgz"),
        ("other.tgz", "other.tgz holds no binary"),
        ("old.tgz", f"old.tgz is version {OLD}, and this checkout is {VERSION}"),
        (str(BINARY), "is in the folder that the build empties"),
    ],
)
def test_a_wrong_package_is_refused_before_anything_is_built(tmp_path, mac, name, complaint):
    (good,) = (file.read_bytes() for file in mac.glob("*.tar.gz"))
    plain = gzip.decompress(good)
    (tmp_path / "text.whl").write_text("text")
    (tmp_path / "cut.tgz").write_bytes(good[:-20])
    stored = gzip.compress(plain, compresslevel=0)
    (tmp_path / "damaged.tgz").write_bytes(stored.replace(b"echo", b"ohce"))
    # The same length keeps the archive whole.
    old = plain.replace(f" {VERSION} for".encode(), f" {OLD} for".encode())
    (tmp_path / "old.tgz").write_bytes(gzip.compress(old))
    with tarfile.open(tmp_path / "other.tgz", "w:gz") as archive:
        archive.add(ROOT / "LICENSE", "package/LICENSE")

    before = sorted(DIST.iterdir())
    assert complaint in failure([BUILD, "dev", name], os.environ, tmp_path)
    assert sorted(DIST.iterdir()) == before


def test_a_package_in_place_of_the_profile_is_refused():
    assert "Name the profile first" in failure([BUILD, "mac.tgz"], os.environ)


def test_a_published_build_takes_no_other_binary(mac):
    env = os.environ | {"RELEASE_REPOSITORY": "http://127.0.0.1/source"}
    assert "has one platform" in failure([BUILD, "dev", *mac.glob("*.tgz")], env)
