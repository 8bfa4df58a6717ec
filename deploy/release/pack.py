"""Packs the binary and the notices in a directory as an archive, and for npm and pip.

    pack.py [--check] DIRECTORY [PACKAGE...]

A build that will be published has packages for one platform each, among which the registry chooses.
Any other build is committed to an app's repository, where nobody chooses. So it has one package for
npm and one for pip, which install anywhere and name no other. They also get the binaries in each
PACKAGE. With --check, those are only read.

The binary is the same in all of them, byte for byte. That is why maturin does not make the wheel:
it would run cargo itself. The archives carry no dates or owners, so equal inputs give equal files.
"""

import argparse
import base64
import gzip
import hashlib
import io
import json
import re
import stat
import sys
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from project import NAME, REPOSITORY, ROOT, manifest, target

HERE = Path(__file__).parent
NOTICES = "THIRD-PARTY-NOTICES.txt"
MODULE = NAME.replace("-", "_")
# Yarn would otherwise keep a binary in a zip file, where it cannot be run.
UNPLUGGED = {"preferUnplugged": True}

Files = dict[str, bytes]


class Platform(NamedTuple):
    """`os` and `cpu` are Node's names, by which the launchers find the binary."""

    os: str
    cpu: str
    wheel_tags: list[str]

    @property
    def name(self) -> str:
        return f"{self.os}-{self.cpu}"


def linux_tags(machine: str) -> list[str]:
    """A static binary suits any C library. The second tag is the first's name in an older pip."""
    return [f"{libc}_{machine}" for libc in ["manylinux_2_17", "manylinux2014", "musllinux_1_1"]]


PLATFORMS = {
    "x86_64-unknown-linux-gnu": Platform("linux", "x64", linux_tags("x86_64")),
    "aarch64-unknown-linux-gnu": Platform("linux", "arm64", linux_tags("aarch64")),
    "x86_64-apple-darwin": Platform("darwin", "x64", ["macosx_11_0_x86_64"]),
    "aarch64-apple-darwin": Platform("darwin", "arm64", ["macosx_11_0_arm64"]),
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--check", action="store_true")
    parser.add_argument("dist", type=Path)
    parser.add_argument("packages", type=Path, nargs="*")
    arguments = parser.parse_args()
    if target() not in PLATFORMS:
        sys.exit(f"There are no packages for {target()}.")
    version = manifest()["version"]
    if not re.fullmatch(r"\d+\.\d+\.\d+", version):
        sys.exit(f"The version must be three numbers, which npm and pip read alike, not {version}.")
    if REPOSITORY and arguments.packages:
        sys.exit("A published package has one platform. Unset RELEASE_REPOSITORY to add others.")
    others: Files = {}
    for package in arguments.packages:
        if arguments.dist.resolve() in package.resolve().parents:
            sys.exit(f"{package} is in the folder that the build empties. Move it elsewhere.")
        others.update(read_binaries(package))
    if not arguments.check:
        write_packages(arguments.dist, PLATFORMS[target()], others)


def read_binaries(package: Path) -> Files:
    """Returns the binaries and their notices in an earlier build's package, as PLATFORM/NAME."""
    try:
        members = read_members(package)
    except (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
        sys.exit(f"Cannot read {package} as a .tgz, .whl or .tar.gz: {error}")
    version = manifest()["version"]
    found: Files = {}
    for name, notices in members.items():
        folder = name.rpartition("/")[0]
        # The binary may not run on this machine, but the title of its notices says what it is.
        title = re.match(rf"{NAME} (\S+) for (\S+) ", notices[:200].decode("latin-1"))
        binary = members.get(f"{folder}/{NAME}")
        if name == f"{folder}/{NOTICES}" and binary and title and title[2] in PLATFORMS:
            if title[1] != version:
                sys.exit(f"{package} is version {title[1]}, and this checkout is {version}.")
            platform = PLATFORMS[title[2]].name
            found.update({f"{platform}/{NAME}": binary, f"{platform}/{NOTICES}": notices})
    if not found:
        sys.exit(f"{package} holds no binary. Name a package that deploy/release/build made.")
    return found


def read_members(package: Path) -> Files:
    data = package.read_bytes()
    if package.suffix == ".whl":
        with zipfile.ZipFile(io.BytesIO(data)) as wheel:
            return {name: wheel.read(name) for name in wheel.namelist()}
    # tarfile would stop before the checksum at the end, and so accept a damaged binary.
    with tarfile.open(fileobj=io.BytesIO(gzip.decompress(data)), mode="r:") as archive:
        files = {each.name: archive.extractfile(each) for each in archive if each.isfile()}
        return {name: file.read() for name, file in files.items() if file}


def write_packages(dist: Path, platform: Platform, others: Files) -> None:
    own = {name: (dist / name).read_bytes() for name in [NAME, NOTICES]}
    licence = {"LICENSE": (ROOT / "LICENSE").read_bytes()}
    archive = f"{NAME}-{manifest()['version']}-{platform.name}"
    write_tar(dist / f"{archive}.tar.gz", archive, own | licence)
    if REPOSITORY:
        write_published(dist, platform, own, licence)
    else:
        binaries = others | within(platform.name, own)
        write_committed(dist, dict(sorted(binaries.items())), licence)

    made = sorted(file for file in dist.iterdir() if file.name != "SHA256SUMS")
    sums = [f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n" for file in made]
    (dist / "SHA256SUMS").write_text("".join(sums))


def write_published(dist: Path, platform: Platform, own: Files, licence: Files) -> None:
    version = manifest()["version"]
    # An installer puts a wheel's `scripts` on the path, so no Python runs before the binary.
    script = {f"{MODULE}-{version}.data/scripts/{NAME}": own[NAME]}
    write_wheel(dist, version, platform.wheel_tags, script, licence | {NOTICES: own[NOTICES]})
    fields = {
        "name": f"{NAME}-{platform.name}",
        "description": f"The {platform.name} binary of {NAME}",
        "os": [platform.os],
        "cpu": [platform.cpu],
        **UNPLUGGED,
    }
    write_npm(dist / f"{NAME}-{platform.name}-{version}.tgz", fields, own | licence)
    optional = {"optionalDependencies": {f"{NAME}-{p.name}": version for p in PLATFORMS.values()}}
    write_npm(dist / f"{NAME}-{version}.tgz", launcher_fields() | optional, launcher() | licence)


def write_committed(dist: Path, binaries: Files, licence: Files) -> None:
    """Each name has a digest, since pip and Yarn 1 take a known name to mean known content."""
    files = launcher() | licence | within("binaries", binaries)
    name = f"{NAME}-{manifest()['version']}-{digest_of(files)}.tgz"
    write_npm(dist / name, launcher_fields() | UNPLUGGED, files)

    module = {"__init__.py": (HERE / "pip/launcher.py").read_bytes()} | within("binaries", binaries)
    version = f"{manifest()['version']}+{digest_of(module)}"
    command = f"[console_scripts]\n{NAME} = {MODULE}:main\n".encode()
    files = within(MODULE, module) | {f"{MODULE}-{version}.dist-info/entry_points.txt": command}
    notices = {name: data for name, data in binaries.items() if name.endswith(NOTICES)}
    write_wheel(dist, version, ["any"], files, licence | notices)

    platforms = ", ".join(name.partition("/")[0] for name in notices)
    print(f"The .tgz and the .whl have binaries for {platforms}.")


def digest_of(files: Files) -> str:
    """It begins with a letter, because pip would drop the leading zeros of a number."""
    return f"b{hashlib.sha256(b''.join(files.values())).hexdigest()[:7]}"


def write_wheel(dist: Path, version: str, tags: list[str], files: Files, licences: Files) -> None:
    crate = manifest()
    stem = f"{MODULE}-{version}"
    info = f"{stem}.dist-info"
    metadata = [
        "Metadata-Version: 2.4",
        f"Name: {NAME}",
        f"Version: {version}",
        f"Summary: {crate['description']}",
        f"Keywords: {','.join(crate['keywords'])}",
        f"License-Expression: {crate['license']}",
        *(f"License-File: {name}" for name in licences),
        *([f"Project-URL: Repository, {REPOSITORY}"] if REPOSITORY else []),
        "Description-Content-Type: text/markdown",
        "",
        readme(),
    ]
    wheel = ["Wheel-Version: 1.0", f"Generator: {NAME}", "Root-Is-Purelib: false"]
    wheel += [f"Tag: py3-none-{tag}" for tag in tags]
    members = {
        **files,
        **within(f"{info}/licenses", licences),
        f"{info}/METADATA": "\n".join(metadata).encode(),
        f"{info}/WHEEL": "\n".join([*wheel, ""]).encode(),
    }
    record = ""
    for name, data in members.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
        record += f"{name},sha256={digest},{len(data)}\n"
    members[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()

    platforms = ".".join(sorted(tags))
    with zipfile.ZipFile(dist / f"{stem}-py3-none-{platforms}.whl", "w") as archive:
        for name, data in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = (stat.S_IFREG | mode(name)) << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)


def launcher_fields() -> dict[str, Any]:
    crate = manifest()
    fields = json.loads((HERE / "npm/package.json").read_bytes())
    return {**fields, "description": crate["description"], "keywords": crate["keywords"]}


def launcher() -> Files:
    return {"launcher.js": (HERE / "npm/launcher.js").read_bytes(), "README.md": readme().encode()}


def write_npm(file: Path, fields: dict[str, Any], files: Files) -> None:
    crate = manifest()
    fields = {**fields, "version": crate["version"], "license": crate["license"]}
    if REPOSITORY:
        # Trusted publishing refuses a package that does not name the repository it comes from.
        fields["repository"] = {"type": "git", "url": f"git+{REPOSITORY}.git"}
    files = {"package.json": f"{json.dumps(fields, indent=2)}\n".encode(), **files}
    write_tar(file, "package", files)


def write_tar(file: Path, directory: str, files: Files) -> None:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, data in within(directory, files).items():
            member = tarfile.TarInfo(name)
            member.size, member.mode = len(data), mode(name)
            archive.addfile(member, io.BytesIO(data))
    file.write_bytes(gzip.compress(packed.getvalue(), compresslevel=6, mtime=0))


def within(directory: str, files: Files) -> Files:
    return {f"{directory}/{name}": data for name, data in files.items()}


def mode(name: str) -> int:
    return 0o755 if Path(name).name in (NAME, "launcher.js") else 0o644


def readme() -> str:
    """The registries' page. The project's README will not do, because its links are relative."""
    text = (HERE / "package-readme.md").read_text(encoding="utf-8")
    return f"{text}\nThe manual and the source are at <{REPOSITORY}>.\n" if REPOSITORY else text


if __name__ == "__main__":
    main()
