"""docs/running.md: each of its settings, as far as it can run with no Docker and no systemd."""

import configparser
import json
import re
from urllib.error import HTTPError

import pytest
import yaml

from programs import BINARY, DEPLOY, ROOT, fetch, free_addresses, loopback_settings, output, serving

DOTENV, WITH_POSTGRES, CONFIG, PLATFORM = re.findall(
    r"```\w+\n(.*?)```", (ROOT / "docs/running.md").read_text(), re.DOTALL
)
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def variables(text):
    return dict(line.split("=", 1) for line in text.splitlines())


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
    env = loopback_settings(clover) | variables(PLATFORM) | {"PORT": proxy.split(":")[1]}
    assert f"[::]:{env['PORT']}" in output(BINARY, "check", env=env)

    env["CLOVER_SIDECAR_PROXY_LISTEN"] = "127.0.0.1:$PORT"
    env |= {"CLOVER_SIDECAR_STORE_KIND": "memory", "CLOVER_SIDECAR_STORE_URL": ""}
    env["TMPDIR"] = str(tmp_path)
    with (
        serving([BINARY, "simulate", "--listen", clover], {}, clover),
        serving([BINARY, "run"], env, proxy),
        pytest.raises(HTTPError) as refused,
    ):
        form = f"client_id={env['CLOVER_APP_ID']}&code=any&client_secret=wrong"
        fetch(f"http://{proxy}/oauth/v2/token", form.encode())
    assert "caller key" in json.load(refused.value)["message"]
