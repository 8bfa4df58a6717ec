"""What a team commits installs with every installer, on any platform, and from no registry."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from harness import (
    DIST,
    assert_demo_works,
    failure,
    output,
    pack,
    tool,
    user_env,
)

MODULES = Path(os.environ["NODE_TOOLS"])
YARN_1 = f"node {MODULES}/yarn/bin/yarn.js"
YARN_4 = f"node {MODULES}/@yarnpkg/cli-dist/bin/yarn.js"
PNPM = f"node {MODULES}/pnpm/bin/pnpm.cjs"
NPM_BIN, VENV_BIN = "node_modules/.bin/clover-sidecar", ".venv/bin/clover-sidecar"
VENV = "python -m venv --without-pip .venv"
PIP = f"{sys.executable} -m pip --python .venv/bin/python install"


@dataclass
class Installer:
    """Shell commands: those of docs/installing.md, and a colleague's from the lock file."""

    add: str
    restore: str
    command: str
    before_replacing: str = ""
    settings: str = ""


INSTALLERS = {
    "npm install": Installer("npm install ./vendor/clover*.tgz", "npm install", NPM_BIN),
    "npm ci": Installer("npm install ./vendor/clover*.tgz", "npm ci --omit=optional", NPM_BIN),
    "pnpm": Installer(
        f"{PNPM} add ./vendor/clover*.tgz",
        f"{PNPM} install --frozen-lockfile",
        NPM_BIN,
        before_replacing=f"{PNPM} remove clover-sidecar",
    ),
    "yarn 1": Installer(
        f"{YARN_1} add ./vendor/clover*.tgz", f"{YARN_1} --frozen-lockfile", NPM_BIN
    ),
    "yarn 4 pnp": Installer(
        f"{YARN_4} add ./vendor/clover*.tgz", f"{YARN_4} --immutable", f"{YARN_4} clover-sidecar"
    ),
    "yarn 4 node-modules": Installer(
        f"{YARN_4} add ./vendor/clover*.tgz",
        f"{YARN_4} --immutable",
        NPM_BIN,
        settings="nodeLinker: node-modules\n",
    ),
    "pip": Installer(
        f"{VENV} && echo ./vendor/clover*.whl >requirements.txt && {PIP} -r requirements.txt",
        f"{VENV} && {PIP} -r requirements.txt",
        VENV_BIN,
    ),
    "uv pip": Installer(
        "uv venv --allow-existing && uv pip install ./vendor/clover*.whl",
        "uv venv --allow-existing && uv pip install $TRIPLE ./vendor/clover*.whl",
        VENV_BIN,
    ),
    "uv sync": Installer("uv add ./vendor/clover*.whl", "uv sync --locked $TRIPLE", VENV_BIN),
}
PYPROJECT = '[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.11"\n'
COMMITTED = ["vendor", "*.json", "*.lock", "*.yaml", ".yarnrc.yml", "*.toml", "*.txt"]

# npm's --os applies only to optional packages, so Node itself has to say that it is elsewhere.
NODE_DISGUISE = """
Object.defineProperty(process, "platform", { value: "darwin" });
Object.defineProperty(process, "arch", { value: "arm64" });
"""
# The modules are imported first, since they would look for parts that only a real Mac has.
PYTHON_DISGUISE = """
import platform, sys, sysconfig, urllib.request
sysconfig.get_config_vars()
sys.platform = "darwin"
platform.system = lambda: "Darwin"
platform.machine = lambda: "arm64"
platform.mac_ver = lambda: ("14.0", ("", "", ""), "arm64")
sysconfig.get_platform = lambda: "macosx-14.0-arm64"
"""


class Machine:
    """A developer's machine, with empty caches and a clone of the app's repository."""

    def __init__(self, home, registry, is_mac=False):
        self.app = home / "app"
        self.app.mkdir(parents=True)
        self.env = user_env(home) | registry.settings
        # As root, Yarn 1 would keep its cache outside the home directory.
        self.env["XDG_CACHE_HOME"] = str(home / ".cache")
        (home / "programs/uv").symlink_to(tool("uv"))
        (home / "programs/python").symlink_to(Path(sys.executable).resolve())
        if is_mac:
            (home / "disguise.cjs").write_text(NODE_DISGUISE)
            (home / "sitecustomize.py").write_text(PYTHON_DISGUISE)
            self.env["NODE_OPTIONS"] = f"--require={home}/disguise.cjs"
            self.env["PYTHONPATH"] = str(home)
            self.env["TRIPLE"] = "--python-platform=aarch64-apple-darwin"

    def run(self, script):
        return output("sh", "-ec", script, env=self.env, cwd=self.app)

    def vendor(self, dist):
        shutil.rmtree(self.app / "vendor", ignore_errors=True)
        (self.app / "vendor").mkdir()
        for package in [*dist.glob("*.tgz"), *dist.glob("*.whl")]:
            shutil.copy(package, self.app / "vendor")

    def pull(self, other):
        shutil.rmtree(self.app / "vendor", ignore_errors=True)
        files = [file for pattern in COMMITTED for file in other.app.glob(pattern)]
        # Unlike a real colleague's, the other machine's files could be reached from here.
        assert not any(str(other.app) in file.read_text() for file in files if file.is_file())
        subprocess.run(["cp", "-r", *files, self.app], check=True)


@pytest.fixture(params=INSTALLERS)
def installer(request):
    return INSTALLERS[request.param]


@pytest.fixture
def new_machine(tmp_path, registry):
    yield lambda name, **options: Machine(tmp_path / name, registry, **options)
    shutil.rmtree(tmp_path)  # The copies of the binary would add up to gigabytes.
    assert [path for path in registry.requested if "clover" in path.lower()] == []


def begin(machine, installer, dist):
    (machine.app / "package.json").write_text(json.dumps({"name": "app", "private": True}))
    (machine.app / "pyproject.toml").write_text(PYPROJECT)
    (machine.app / ".yarnrc.yml").write_text(installer.settings)
    machine.vendor(dist)
    machine.run(installer.add)
    return machine


def test_it_works_here_and_installs_on_a_mac(installer, new_machine):
    linux = begin(new_machine("linux"), installer, DIST)
    mac = new_machine("mac", is_mac=True)
    mac.pull(linux)
    mac.run(installer.restore)
    (line,) = failure([*installer.command.split(), "demo"], mac.env, mac.app).splitlines()
    assert "no binary for darwin-arm64, only for linux-x64" in line
    assert "deploy/release/build release " in line
    assert_demo_works(installer.command.split(), linux.env, linux.app)


@pytest.fixture(scope="module")
def builds(tmp_path_factory):
    """The packages of a build on Linux, and of a build on a Mac that was given those."""
    linux, mac = tmp_path_factory.mktemp("linux"), tmp_path_factory.mktemp("mac")
    pack(linux, "linux-x64")
    pack(mac, "darwin-arm64", *linux.glob("*.tgz"))
    return linux, mac


def test_a_colleague_adds_the_binary_of_a_mac(installer, new_machine, builds):
    linux = begin(new_machine("linux"), installer, builds[0])
    mac = new_machine("mac", is_mac=True)
    mac.pull(linux)
    mac.run(installer.restore)

    mac.vendor(builds[1])
    mac.run(installer.before_replacing)
    mac.run(installer.add)
    assert mac.run(installer.command) == "darwin-arm64\n"

    host = new_machine("host")
    host.pull(mac)
    host.run(installer.restore)
    assert host.run(installer.command) == "linux-x64\n"
    linux.pull(mac)
    linux.run(installer.restore)
    assert linux.run(installer.command) == "linux-x64\n"


def test_the_registry_would_see_a_look_up(installer, tmp_path, registry):
    machine = begin(Machine(tmp_path, registry), replace(installer, add=""), tmp_path)
    by_name = re.sub(r"\./vendor/\S+", "clover-sidecar", installer.add)
    subprocess.run(["sh", "-c", by_name], env=machine.env, cwd=machine.app, capture_output=True)
    assert any("clover-sidecar" in path for path in registry.requested)
