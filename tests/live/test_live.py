"""Runs the live check against simulators whose switches differ, with a program as the person."""

import json
import os
import re
import signal
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import HTTPRedirectHandler, HTTPSHandler, ProxyHandler, build_opener

import pytest

from clover import Reply, Unsettled
from session import needs_permission
from settings import SANDBOX, Settings

BINARY = Path(os.environ["SIDECAR_BIN"]).resolve()
RUN = Path(__file__).with_name("run")
# A long reply lets a burst's calls overlap, however slowly they start.
SIMULATORS = {
    "usual": "--latency 100ms",
    "opposite": "--latency 100ms --tls12-only true --access-lifetime 24h --jwt false --gzip false"
    " --deep-current true --old-access-survives false --recovery false --token-concurrent 4"
    " --token-per-second 8 --retry-after 0 --window fixed --challenge-encoding hex"
    " --secret-with-verifier true --legacy-fields form --codes-interchangeable true"
    " --legacy-survives false --denial bare --refresh-token-cap 2 --current-employee false"
    " --pkce-sign-in pair --access-survives-uninstall true",
    "strict": "--latency 100ms --recovery-header false --oauth-counts true --retry-after 2"
    " --clock-skew=-7200 --legacy-fields query --migration false --denial page --denied employees"
    " --pkce-sign-in refused",
}
LIVES = "Yes: {} minutes for access, and 365 days for refresh"
NO_EMPLOYEES = f"Not settled: {needs_permission('Employees')}"
OWNER = "Yes, though that employee is also the owner"
NO_CURRENT = "Clover does not say: `/employees/current` gets 401, although `/employees` answers"
SURVIVES = "Yes, for at least 5 s"
SLIDING = "Sliding, or fixed from the first call"
LAUNCH = "`merchant_id`, `employee_id`"
# For some words of each question, the answer from each of those simulators.
EXPECTED = {
    "Site URL": ["Yes", "Yes", "Not settled: this app's Site URL is not one"],
    "expirations": [LIVES.format(30), LIVES.format(1440), LIVES.format(30)],
    "JWT": ["Yes", "No", "Yes"],
    "employee": ["Yes", NO_CURRENT, NO_EMPLOYEES],
    "TLS": [f"TLSv{version}, without HTTP/2" for version in ["1.3", "1.2", "1.3"]],
    "gzip": ["Yes", "No, at least for a small reply", "Yes"],
    "deeper": ["No (401)", "Yes", NO_EMPLOYEES],
    "in place of JSON": ["No (415)"] * 3,
    "old access token": [SURVIVES, "No (401)", SURVIVES],
    "spent refresh token": ["401, with a JSON `message`"] * 3,
    "Recovery-Available": ["Yes", "No", "No"],
    "recovery_token": ["Yes", "No (404)", "Yes"],
    "have open": ["5", "4", "5"],
    "in a second": ["16", "8", "16"],
    "retry-after": ["Yes: up to 1 s", "No", "Yes: up to 2 s"],
    "windows": [SLIDING, "Fixed, or lenient: one call over the limit can pass", SLIDING],
    "over its limit": ["No", "Not settled: the limit may have lifted before the refresh", "Yes"],
    "PKCE challenge": ["base64url, as in RFC 7636", "hexadecimal", "base64url, as in RFC 7636"],
    "together": ["No (401)", "Yes", "No (401)"],
    "access token alone": ["Yes"] * 3,
    "with PKCE": ["An access token alone", "A pair", "A refusal (401)"],
    "legacy exchange": ["Both", "Only a form", "Only a query"],
    "v2 code": ["No (401)", "Yes", "No (401)"],
    "migrate a": ["Yes", "Yes", "No (401)"],
    "its migration": [SURVIVES, "No (401)", "Not settled: the migration was refused"],
    "denial": ["A callback with `error`, `state`", "A callback with `state`", "No callback"],
    "launch": [LAUNCH, f"{LAUNCH}, `code`", LAUNCH],
    "How many refresh": ["5: the other 20 had ended", "2: the other 2 had ended", "At least 1"],
    "uninstall": ["No (401)", SURVIVES, "No (401)"],
}


@dataclass
class Outcome:
    code: int
    table: str
    prompts: str
    secrets: list[str]

    def answers(self):
        return dict(re.findall(r"^\| (.+\?) \| (.+) \|$", self.table, re.MULTILINE))


class NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *_):
        return None


@contextmanager
def simulator(flags, directory):
    """Yields the variables that a new simulator prints."""
    command = [BINARY, "simulate", "--listen=127.0.0.1:0", "--tls", f"--ca-out={directory}/ca.pem"]
    with subprocess.Popen(command + flags.split(), stdout=subprocess.PIPE, text=True) as process:
        try:
            variables = {"PATH": os.environ["PATH"], "CLOVER_ENVIRONMENT": "sandbox"}
            for line in process.stdout or []:
                variables.update(re.findall(r"^export (\w+)='(.*)'$", line))
                if "first merchant" in line:
                    break
            yield variables
        finally:
            process.kill()


def run_check(
    variables,
    site_url="http://127.0.0.1:0",
    *,
    launch="",
    approval="",
    stop_at_step=0,
    is_clumsy=False,
    uninstalls=True,
):
    """Plays the person, who pastes the browser's last address if the Site URL is not local.

    A clumsy one presses Enter, launches the app and declines, before each approval.
    `launch` and `approval` are added to those links' queries.
    """
    context = ssl.create_default_context(cafile=variables["CLOVER_CA_FILE"])
    browser = build_opener(ProxyHandler({}), HTTPSHandler(context=context), NoRedirects())
    clover = variables["CLOVER_URLS_API"]

    def redirect_of(url):
        try:
            browser.open(url).close()
        except HTTPError as error:
            return error.headers.get("location", "")
        return ""

    def visit(address, word):
        if address.startswith("http://127.0.0.1:"):
            browser.open(address).close()
        else:
            print(address or word, file=check.stdin)

    pipes: Any = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    command = [str(RUN), "--site-url", site_url]
    with subprocess.Popen(command, env=variables, text=True, bufsize=1, **pipes) as check:
        assert check.stdout and check.stderr
        prompts = link = ""
        for line in check.stderr:
            prompts += line
            if "If you cannot do this step" not in line:
                continue
            task = prompts.rpartition("\nStep ")[2]
            link = next(iter(re.findall(r"https://\S+", task)), link)
            launch_url = f"{clover}/appmarket/launch?" + re.findall("redirect_uri=[^&]+", link)[0]
            if task.startswith(f"{stop_at_step} of"):
                check.send_signal(signal.SIGINT)
            elif "DECLINE" in task:
                visit(redirect_of(f"{link}&deny=1"), "stayed")
            elif "UNINSTALL" in task:
                if uninstalls:
                    browser.open(
                        f"{clover}/_simulator/merchants/SIMSHOP000000/uninstall", b""
                    ).close()
                visit("", "done")
            elif "dashboard" in task:
                visit(redirect_of(launch_url + launch), "skip")
            else:
                if is_clumsy and "/v2/" in link:
                    visit("", "")
                    visit(redirect_of(f"{launch_url}&code=legacy"), "")
                    visit(redirect_of(f"{link}&deny=1"), "")
                visit(redirect_of(f"{link}&approve=1{approval}"), "skip")
        table = check.stdout.read()
    secrets = json.load(browser.open(f"{clover}/_simulator/secrets"))
    return Outcome(check.returncode, table, prompts, secrets)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """Runs the three checks together, since each spends most of its time waiting."""
    directories = {name: tmp_path_factory.mktemp(name) for name in SIMULATORS}
    options: Any = {
        "usual": {"approval": "&employee_id=SIMEMPLOYEE02"},
        "opposite": {"launch": "&code=v2", "is_clumsy": True},
        "strict": {"site_url": "https://127.0.0.1/app"},
    }

    def run(name):
        with simulator(SIMULATORS[name], directories[name]) as variables:
            return run_check(variables, **options.get(name, {}))

    with ThreadPoolExecutor() as pool:
        return list(pool.map(run, SIMULATORS))


@pytest.mark.parametrize("words", EXPECTED)
def test_each_answer_follows_the_simulators_switches(outcomes, words):
    for outcome, expected in zip(outcomes, EXPECTED[words], strict=True):
        (answer,) = [it for question, it in outcome.answers().items() if words in question]
        assert answer == expected


def test_every_question_is_tested_and_the_table_says_that_it_is_not_clovers(outcomes):
    for outcome in outcomes:
        assert outcome.code == 0, outcome.prompts
        assert len(outcome.answers()) == len(EXPECTED)
        assert "not Clover" in outcome.table


def test_no_secret_is_printed(outcomes):
    for outcome in outcomes:
        assert len(outcome.secrets) > 10
        assert not [it for it in outcome.secrets if it in outcome.table + outcome.prompts]
        assert "SIMSHOP" not in outcome.table
        assert "SIMULATEDAPP" not in outcome.table


def test_an_interrupted_check_prints_what_it_has_learned(tmp_path):
    # A shell's background job ignores SIGINT, and the check would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with simulator("--limits false", tmp_path) as variables:
        outcome = run_check(variables, stop_at_step=2)
    answers = outcome.answers()
    assert outcome.code == 130
    assert answers["Does a token belong to the employee who consented?"] == OWNER
    assert answers["Does the old access token survive a refresh?"] == SURVIVES
    assert answers["Are the rate windows fixed or sliding?"].startswith("Not settled: 0 of")
    assert answers["How is the PKCE challenge encoded?"] == "Not asked"


def test_an_uninstall_that_was_not_done_settles_nothing(tmp_path):
    with simulator("--limits false", tmp_path) as variables:
        answers = run_check(variables, uninstalls=False).answers()
    assert "may still be installed" in answers["Does an access token survive an uninstall?"]


@pytest.mark.parametrize(("status", "fields"), [(200, {}), (302, {}), (408, {}), (503, {"a": 1})])
def test_a_gateways_reply_is_neither_yes_nor_no(status, fields):
    with pytest.raises(Unsettled, match=str(status)):
        Reply(status, {}, fields).yes_or_no()


@pytest.mark.parametrize(
    ("flags", "change", "cause"),
    [
        ("--http-redirects false", {}, "the step was skipped"),
        ("--denied merchant", {}, "a new token got 401; give the app the Merchant read"),
        ("", {"CLOVER_APP_SECRET": "a-wrong-secret"}, "Clover answered 401"),
    ],
)
def test_a_failed_first_consent_says_why(tmp_path, flags, change, cause):
    with simulator(flags, tmp_path) as variables:
        outcome = run_check(variables | change)
    assert (outcome.code, outcome.table) == (1, "")
    assert f"The first consent failed: {cause}" in outcome.prompts
    assert "a-wrong-secret" not in outcome.prompts


def variables_for(origin):
    return {
        "PATH": os.environ["PATH"],
        "CLOVER_ENVIRONMENT": "sandbox",
        "CLOVER_APP_ID": "APP",
        "CLOVER_APP_SECRET": "secret",
        **dict.fromkeys(SANDBOX, origin),
    }


@pytest.mark.parametrize(
    ("name", "value", "named"),
    [
        ("CLOVER_ENVIRONMENT", "na", "CLOVER_ENVIRONMENT=sandbox"),
        ("CLOVER_ENVIRONMENT", "", "CLOVER_ENVIRONMENT=sandbox"),
        ("CLOVER_SIDECAR_ENVIRONMENT", "eu", "CLOVER_ENVIRONMENT=sandbox"),
        ("CLOVER_URLS_API", "", "set CLOVER_URLS_API"),
        ("CLOVER_URLS_AUTHORIZE", "", "set CLOVER_URLS_AUTHORIZE"),
        ("CLOVER_APP_SECRET", "", "set CLOVER_APP_SECRET"),
        ("CLOVER_CA_FILE", "/no/such/file", "CLOVER_CA_FILE"),
    ],
)
def test_wrong_settings_are_refused_before_anything_is_asked(name, value, named):
    with socket.create_server(("127.0.0.1", 0)) as clover:
        variables = variables_for(f"http://127.0.0.1:{clover.getsockname()[1]}") | {name: value}
        done = subprocess.run([RUN], env=variables, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert named in done.stderr
    assert "Open this link" not in done.stderr


# These only read settings, so no test can reach the hosts that they name.
@pytest.mark.parametrize(
    "url",
    [
        "https://api.clover.com",
        "https://api.eu.clover.com",
        "http://apisandbox.dev.clover.com",
        "https://apisandbox.dev.clover.com.example.com",
        "https://apisandbox.dev.clover.com@api.clover.com",
        "https://localhost@api.clover.com",
        "http://localhost:port",
        "http://[::1",
    ],
)
def test_any_remote_host_but_the_sandbox_is_refused(url):
    with pytest.raises(ValueError, match="set CLOVER_URLS_API"):
        Settings.read(variables_for("") | SANDBOX | {"CLOVER_URLS_API": url})


def test_the_sandbox_is_accepted_when_it_is_named():
    assert not Settings.read(variables_for("") | SANDBOX).is_local
