"""The wheel's launcher leaves no trace of Python in the process that takes its place."""

import sys

import pytest

from harness import failure, output, pack, tool, user_env

ENV = tool("env")


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """Its binary is `env`, which prints its variables or runs its arguments."""
    home = tmp_path_factory.mktemp("wheel")
    pack(home / "dist", "linux-x64", binary=ENV.read_bytes())
    env = user_env(home)
    output(sys.executable, "-m", "venv", "--without-pip", home / "venv", env=env)
    pip = [sys.executable, "-m", "pip", f"--python={home}/venv/bin/python"]
    output(*pip, "install", "--no-index", *home.glob("dist/*.whl"), env=env)
    return home / "venv"


@pytest.mark.parametrize(
    "locale", [{}, {"LANG": "C"}, {"LC_CTYPE": "C"}, {"LC_CTYPE": ""}, {"LC_CTYPE": "C.UTF-8"}]
)
def test_the_variables_pass_through(venv, locale):
    env = locale | {"a.b": "two words=ü"}
    got = output(venv / "bin/clover-sidecar", env=env)
    assert sorted(got.splitlines()) == sorted(output(ENV, env=env).splitlines())


@pytest.mark.parametrize("setup", [":", "trap '' HUP INT"])
def test_the_same_signals_are_ignored(venv, setup):
    script = f'{setup}; exec "$0" grep -E "^Sig(Ign|Blk)" /proc/self/status'
    assert output("sh", "-c", script, venv / "bin/clover-sidecar") == output(
        "sh", "-c", script, ENV
    )


def test_arguments_open_files_and_the_process_id_pass_through(venv):
    inner = 'echo "$(($$ - $1))|$2|$3|" >&7'
    script = """exec "$0" sh -c "$1" sh $$ 'two words' '' 7>&1"""
    assert output("sh", "-c", script, venv / "bin/clover-sidecar", inner) == "0|two words||\n"


def test_a_binary_that_may_not_be_executed_is_named(venv, request):
    (binary,) = venv.glob("**/lib/**/linux-x64/clover-sidecar")
    binary.chmod(0o644)
    request.addfinalizer(lambda: binary.chmod(0o755))
    assert f"cannot run {binary}: Permission denied" in failure([venv / "bin/clover-sidecar"], {})


@pytest.mark.parametrize(
    ("system", "machine", "name", "advice"),
    [
        ("linux", "aarch64", "linux-arm64", "deploy/release/build"),
        ("linux", "riscv64", "linux-riscv64", "cargo install"),
        ("win32", "AMD64", "win32-x64", "WSL"),
    ],
)
def test_a_platform_with_no_binary_is_named(venv, system, machine, name, advice):
    script = f"import clover_sidecar, platform, sys; sys.platform = '{system}'; "
    script += f"platform.machine = lambda: '{machine}'; clover_sidecar.main()"
    (line,) = failure([venv / "bin/python", "-c", script], {}).splitlines()
    assert f"no binary for {name}, only for linux-x64" in line and advice in line
