"""The `clover-sidecar` command of a wheel that is not published.

It finds this platform's binary and lets it take this process's place, so that signals, open files
and the exit code behave as if there were no launcher.
"""

import os
import platform
import signal
import sys
from pathlib import Path
from typing import NoReturn

BINARIES = Path(__file__).with_name("binaries")
# The folders have Node's names for processors, as the archives do.
CPUS = {"x86_64": "x64", "amd64": "x64", "aarch64": "arm64"}


def main() -> NoReturn:
    binary = find_binary()
    # Python ignores these two for itself, and the binary and the application would inherit that.
    for number in [signal.SIGPIPE, signal.SIGXFSZ]:
        signal.signal(number, signal.SIG_DFL)
    restore_locale()
    try:
        os.execv(binary, [binary, *sys.argv[1:]])
    except OSError as error:
        fail(
            f"cannot run {binary}: {error.strerror}. "
            "Install it again, on a file system that allows programs."
        )


def find_binary() -> str:
    machine = platform.machine().lower()
    cpu = CPUS.get(machine, machine)
    here = f"{sys.platform}-{cpu}"
    held = sorted(os.listdir(BINARIES))
    if here in held:
        return str(BINARIES / here / "clover-sidecar")
    if sys.platform in ("linux", "darwin") and cpu in CPUS.values():
        advice = (
            "To add one, run `deploy/release/build release /your/app/vendor/clover*.whl` on this "
            "machine, in a checkout of the same version, and install the wheel that it makes."
        )
    elif sys.platform == "win32":
        advice = "On Windows, run it in WSL or use the container image."
    else:
        advice = "Use the container image, or build it with `cargo install --locked --path .`."
    fail(f"this package has no binary for {here}, only for {', '.join(held)}. {advice}")


def restore_locale() -> None:
    """In the C locale, Python sets LC_CTYPE for itself. Only Linux can tell what it was before."""
    try:
        original = Path("/proc/self/environ").read_bytes().split(b"\0")
    except OSError:
        return
    os.environb.pop(b"LC_CTYPE", None)
    for name, _, value in (variable.partition(b"=") for variable in original):
        if name == b"LC_CTYPE":
            os.environb[name] = value


def fail(message: str) -> NoReturn:
    sys.exit(f"clover-sidecar: {message}")
