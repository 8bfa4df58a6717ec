"""Clover's own clover-ecomm-sdk, unmodified, with a placeholder for a token."""

import json
import select
import subprocess
from contextlib import ExitStack

import pytest

from harness import ENVIRONMENT, FIRST, PATIENCE, PROGRAMS, SECOND, THIRD, until

CARD = {
    "number": "4242424242424242",
    "exp_month": "12",
    "exp_year": "2040",
    "cvv": "123",
}


class Sdk:
    def __init__(self, child, token):
        self.child, self.token = child, token

    def outcomes(self, *calls):
        print(json.dumps(calls), file=self.child.stdin, flush=True)
        assert select.select([self.child.stdout], [], [], PATIENCE)[0], "the SDK hangs"
        return json.loads(self.child.stdout.readline())

    def value(self, *call):
        [outcome] = self.outcomes(call)
        assert "value" in outcome, outcome
        return outcome["value"]

    def error(self, *call):
        [outcome] = self.outcomes(call)
        assert "error" in outcome, outcome
        return outcome["error"]

    def tokenize(self, **card):
        return self.value("tokens.create", {"card": CARD | card, "apiKey": self.token})["id"]

    def charge(self, amount):
        return self.value("charges.create", {"amount": amount, "source": self.tokenize()})


@pytest.fixture
def sdk():
    def start(sidecar, token=f"merchant:{FIRST}"):
        command = ["node", str(PROGRAMS / "ecommerce.cjs"), sidecar.port, token]
        pipe = subprocess.PIPE
        child = subprocess.Popen(command, env=ENVIRONMENT, stdin=pipe, stdout=pipe, text=True)
        stack.enter_context(child)
        stack.callback(child.kill)
        return Sdk(child, token)

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("merchants", "token"),
    [([SECOND], "placeholder"), ([FIRST, SECOND], f"merchant:{SECOND}")],
)
def test_a_card_is_tokenized_charged_and_refunded(merchants, token, sdk, launch, clover):
    client = sdk(launch(clover, merchants={"allow": merchants}).connect(*merchants), token)
    charge = client.charge(1250)
    assert (charge["amount"], charge["paid"], charge["source"]["last4"]) == (
        1250,
        True,
        "4242",
    )
    assert client.value("charges.retrieve", charge["id"]) == charge
    clover.control("POST", f"merchants/{SECOND}/expire")
    assert client.value("refunds.create", {"charge": charge["id"], "amount": 250})["amount"] == 250
    assert client.value("charges.retrieve", charge["id"])["amount_refunded"] == 250
    for sent in clover.calls("/v1"):
        assert sent["merchant"] == SECOND
        assert sent["headers"]["user-agent"].startswith("clover-sidecar/")


@pytest.mark.parametrize("parameters", [[], [{"expand": ["source"], "note": {"a": '"} {'}}]])
def test_what_it_writes_after_a_get_does_not_spoil_the_next_call(parameters, sdk, sidecar):
    client = sdk(sidecar.connect(FIRST))
    charge = client.charge(100)
    outcomes = client.outcomes(*[("charges.retrieve", charge["id"], *parameters)] * 20)
    assert outcomes == [{"value": charge}] * 20


def test_a_body_that_it_miscounts_is_an_error_and_charges_nothing(sdk, sidecar, clover):
    client = sdk(sidecar.connect(FIRST))
    charge = {"amount": 100, "source": client.tokenize(), "description": "Café"}
    client.error("charges.create", charge)
    assert [sent["status"] for sent in clover.calls("/v1/charges")] == [400]
    assert client.charge(200)["amount"] == 200


def test_a_declined_card_is_clovers_error(sdk, sidecar):
    client = sdk(sidecar.connect(FIRST))
    source = client.tokenize(number="4000000000000002")
    error = client.error("charges.create", {"amount": 100, "source": source})
    assert (error["type"], error["code"]) == ("CloverCardError", "card_declined")


@pytest.mark.parametrize(
    ("token", "settings", "kind", "code"),
    [
        ("placeholder", {}, "CloverAPIError", "merchant_required"),
        ("merchant:not an id", {}, "CloverAPIError", "bad_request"),
        (f"merchant:{THIRD}", {}, "CloverAPIError", "not_connected"),
        (
            f"merchant:{FIRST}",
            {"read_only": True},
            "CloverPermissionError",
            "forbidden",
        ),
    ],
)
def test_our_refusals_reach_the_caller_as_errors(token, settings, kind, code, sdk, launch, clover):
    client = sdk(launch(clover, proxy=settings).connect(FIRST, SECOND), token)
    for name in ("charges.create", "tokens.create"):
        error = client.error(name, {"amount": 100, "apiKey": token})
        assert (error["type"], error["code"]) == (kind, code)
        assert error["message"].startswith("clover-sidecar: ")
    assert clover.calls("/v1") == []


@pytest.mark.parametrize(
    ("fault", "kind", "code"),
    [
        (
            {"effect": "hang_up", "after_acting": True},
            "CloverAPIError",
            "upstream_failed",
        ),
        ({"effect": "stall"}, "CloverAPIError", "upstream_timeout"),
        (
            {"status": 429, "headers": {"retry-after": "90"}},
            "CloverRateLimitError",
            "rate_limited",
        ),
    ],
)
def test_clovers_trouble_reaches_the_caller_as_an_error(fault, kind, code, sdk, launch, clover):
    timeout = {"reply_timeout": "1s"} if code == "upstream_timeout" else {}
    client = sdk(launch(clover, proxy=timeout, limits={"max_wait": "1s"}).connect(FIRST))
    clover.control("POST", "faults", path="/v1/customers", **fault)
    error = client.error("customers.create", {"email": "customer@example.com"})
    assert (error["type"], error["code"]) == (kind, code)
    assert len(until(lambda: clover.calls("/v1/customers"))) == 1
