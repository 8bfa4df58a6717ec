"""Prints the notices that the licences of the code in the binary ask for.

The texts come from the crates' own sources, from the Rust toolchain and from the system's glibc
package, so they describe what was linked. A part whose licence cannot be found stops the build.
"""

import html
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from project import NAME, REPOSITORY, crates, manifest, output, target

LICENCE_FILE = re.compile(r"(licen[cs]e|copying|copyright|notice|unlicense)(?!.*\.rs$)", re.I)
RUST_DOCS = Path(output("rustc", "--print", "sysroot"), "share/doc/rust")


def main() -> None:
    sections = [*glibc()] if target().endswith("-linux-gnu") else []
    sections += [standard_library(), *libraries()]
    # pack.py reads this title to learn the version and the platform of another machine's binary.
    text = f"{NAME} {manifest()['version']} for {target()} contains the software below.\n"
    for title, body in sections:
        text += f"\n{'=' * 79}\n{title}\n{'=' * 79}\n\n{body}\n"
    sys.stdout.buffer.write(text.encode())


def glibc() -> Iterator[tuple[str, str]]:
    """The notice and the licence that section 6 of the LGPL asks of a static link."""
    copyrights = Path("/usr/share/doc/libc6-dev/copyright")
    if not copyrights.exists():
        sys.exit(f"{copyrights} is missing. Build on Debian or Ubuntu, or use deploy/Dockerfile.")
    version = output("dpkg-query", "--show", "--showformat=${source:Version}", "libc6-dev")
    vendor = output("sh", "-c", '. /etc/os-release && echo "$PRETTY_NAME"')
    if REPOSITORY:
        release = f"{REPOSITORY}/releases/tag/v{manifest()['version']}"
        sources = f"The source of both this program and that library is at\n{release}"
    else:
        sources = "Whoever passes this build on must offer the source of both this program and\n"
        sources += f"that library, which `apt-get source glibc={version}` fetches."
    notice = f"""\
This program is statically linked with the GNU C Library, which is covered by
the GNU Lesser General Public License, version 2.1 or later. The library is the
unchanged package glibc {version} of {vendor}.

You may modify the library, link this program with your version, and reverse
engineer the program to debug such changes. To link it again, install your
version and run deploy/release/build in this program's source.

{sources}"""
    yield "The GNU C Library", f"{notice}\n\n{read(copyrights)}"
    yield "The GNU C Library's licence", read(Path("/usr/share/common-licenses/LGPL-2.1"))


def standard_library() -> tuple[str, str]:
    page = read(RUST_DOCS / "COPYRIGHT-library.html").partition("<body>")[2]
    lines = html.unescape(re.sub(r"<[^>]*>", "", page)).splitlines()
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(line.strip() for line in lines))
    return f"The standard library of {output('rustc', '--version')}", text.strip()


def libraries() -> Iterator[tuple[str, str]]:
    """Each licence text once, under the names of the crates that carry it."""
    carriers: dict[str, list[str]] = {}
    for crate in linked_crates():
        for text in licences(crate):
            title = f"{crate['name']} {crate['version']} ({crate['license']})"
            carriers.setdefault(text, []).append(title)
    for text, titles in carriers.items():
        yield "\n".join(titles), text


def linked_crates() -> list[dict[str, Any]]:
    """Leaves out the crates that only the tests, the build scripts and the macros use."""
    options = ["--locked", "--edges=normal,no-proc-macro", "--prefix=none", "--color=never"]
    tree = output("cargo", "tree", *options, f"--target={target()}")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    others = (crate for crate in crates() if crate["name"] != NAME)
    return [crate for crate in others if (crate["name"], f"v{crate['version']}") in linked]


def licences(crate: dict[str, Any]) -> list[str]:
    """Includes the licences of code that the crate bundles, such as AWS-LC in aws-lc-sys."""
    source = Path(crate["manifest_path"]).parent
    files = [f for f in sorted(source.rglob("*")) if LICENCE_FILE.match(f.name) and f.is_file()]
    if not any(file.parent == source for file in files):
        # Some crates are published without their licence. Apache's text names no holder, so the
        # standard one will do.
        if "Apache-2.0" not in re.split(" OR |/", crate["license"] or ""):
            sys.exit(f"{crate['name']} has no licence file. Add its notice to {__file__}.")
        files.append(RUST_DOCS / "licenses/Apache-2.0.txt")
    return list(dict.fromkeys(read(file) for file in files))


def read(file: Path) -> str:
    return file.read_text(encoding="utf-8", errors="replace").strip("\n")


if __name__ == "__main__":
    main()
