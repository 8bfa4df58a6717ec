"""The manual's steps for Compose, systemd and platforms, as far as they run without them."""

import configparser
import json
import re
import secrets
import sys
from textwrap import dedent
from urllib.error import HTTPError

import pytest
import yaml

from programs import BINARY, DEPLOY, ROOT, fetch, free_addresses, loopback_settings, output, serving


def code_blocks(page):
    text = (ROOT / "docs" / page).read_text()
    return [dedent(block) for block in re.findall(r"```\w+\n(.*?) *```", text, re.DOTALL)]


DOTENV, WITH_POSTGRES, CONFIG = code_blocks("running.md")
HOSTED, START_COMMAND, SERVICE, DROP_IN = code_blocks("guides/deploy.md")
IN_MEMORY = {"CLOVER_SIDECAR_STORE_KIND": "memory", "CLOVER_SIDECAR_STORE_URL": ""}
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def variables(text):
    """The variables in `text`, with the angle brackets filled in as a reader would."""
    text = text.replace("<your Postgres URL>", "postgres://app@127.0.0.1/shop")
    text = re.sub("<.*>", lambda _: secrets.token_hex(22), text)
    return dict(line.split("=", 1) for line in text.splitlines())


def test_no_example_secret_can_be_pasted():
    text = DOTENV + WITH_POSTGRES + HOSTED + SERVICE
    examples = re.findall(r"_(?:SECRET|KEY|PASSWORD)=(.*)", text)
    assert examples and all(re.fullmatch("<.*>", each) for each in examples)


@pytest.mark.parametrize(("text", "kind"), [(DOTENV, "file"), (DOTENV + WITH_POSTGRES, "postgres")])
def test_compose(text, kind):
    output("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    dotenv = variables(text)

    def substitute(match):
        return dotenv[match[1]] if match[2] == "?" else dotenv.get(match[1], match[3])

    given = SERVICES["clover-sidecar"]["environment"]
    env = {k: re.sub(r"\$\{(\w+):([-?])(.*)\}", substitute, v) for k, v in given.items()}
    assert f"kind: {kind}" in output(BINARY, "check", env=env)


def test_under_compose_neither_holds_the_others_network():
    modes = {SERVICES[name]["network_mode"] for name in ["app", "clover-sidecar"]}
    assert modes == {"service:network"}


def test_the_systemd_units_commands(tmp_path):
    def inside(text):
        text = text.replace("/usr/local/bin/clover-sidecar", BINARY)
        return re.sub(r"/(etc|run|var/lib)/clover-sidecar", str(tmp_path), text)

    unit = configparser.ConfigParser()
    unit.read(DEPLOY / "clover-sidecar.service")
    start, wait, reload = (
        inside(unit["Service"][key]).split() for key in ["ExecStart", "ExecStartPost", "ExecReload"]
    )
    (tmp_path / "config.yaml").write_text(inside(CONFIG))
    for name in ["app-secret", "store-key"]:
        (tmp_path / name).write_text("0123456789abcdef" * 2)
    env = loopback_settings(clover=free_addresses(1)[0])
    with serving(start, env, env["CLOVER_SIDECAR_ADMIN_LISTEN"]) as sidecar:
        output(*wait, env=env)
        assert "reloaded" in output(*reload, env=env)
        sidecar.terminate()
        assert sidecar.wait(timeout=10) == 0


def test_a_private_service_listens_on_the_platforms_port_and_wants_its_key(tmp_path):
    clover, *_, proxy = free_addresses(4)
    env = loopback_settings(clover) | variables(HOSTED + SERVICE + DROP_IN)
    env["PORT"] = proxy.split(":")[1]
    assert f"[::]:{env['PORT']}" in output(BINARY, "check", env=env)

    env["CLOVER_SIDECAR_PROXY_LISTEN"] = "127.0.0.1:$PORT"
    env |= IN_MEMORY | {"TMPDIR": str(tmp_path)}
    with (
        serving([BINARY, "simulate", "--listen", clover], {}, clover),
        serving([BINARY, "run"], env, proxy),
        pytest.raises(HTTPError) as refused,
    ):
        form = f"client_id={env['CLOVER_APP_ID']}&code=any&client_secret=wrong"
        fetch(f"http://{proxy}/oauth/v2/token", form.encode())
    assert "caller key" in json.load(refused.value)["message"]


def test_a_hosted_service_answers_its_health_check_with_no_key(tmp_path):
    env = variables(HOSTED + SERVICE) | loopback_settings(clover=free_addresses(1)[0])
    env |= IN_MEMORY | {"TMPDIR": str(tmp_path)}
    proxy = env["CLOVER_SIDECAR_PROXY_LISTEN"]
    with serving([BINARY, "run"], env, proxy):
        output(BINARY, "wait", env=env)
        fetch(f"http://{proxy}/_sidecar/ready")


def test_the_hosted_start_command_tells_the_app_where_the_sidecar_is(tmp_path):
    env = variables(HOSTED) | loopback_settings(clover=free_addresses(1)[0])
    assert "kind: postgres" in output(BINARY, "check", env=env)
    env |= IN_MEMORY | {"TMPDIR": str(tmp_path)}
    arguments = START_COMMAND.removeprefix("clover-sidecar").removesuffix("node server.js\n")
    app = [sys.executable, "-c", "import os; print('app:', os.environ['CLOVER_SIDECAR_URL'])"]
    port = env["CLOVER_SIDECAR_PROXY_LISTEN"].split(":")[1]
    assert re.search(f"app: http://.*:{port}", output(BINARY, *arguments.split(), *app, env=env))
