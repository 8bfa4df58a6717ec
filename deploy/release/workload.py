"""The application that `train.py` runs behind the sidecar: a shop that reads, writes and charges.

The compiler optimizes for what this does, so it should resemble an application and not the
benchmark. Any reply with an unexpected status ends it with an error.
"""

import json
import os
import random
import ssl
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

CLIENTS = 16
# How Clover replies is unknown, so each round has the simulator do it in another way.
ROUNDS = [
    {"gzip": True, "chunked": True, "tls12_only": False},
    {"gzip": False, "chunked": True, "tls12_only": True},
    {"gzip": True, "chunked": False, "tls12_only": False},
    {"gzip": False, "chunked": False, "tls12_only": False},
]
# What one client does in one round, and how often.
ACTIONS = {
    "read_merchant": 60,
    "read_item": 100,
    "list_items": 40,
    "search_orders": 4,
    "list_all_orders": 1,
    "miss": 4,
    "update_item": 40,
    "charge": 2,
    "reconnect": 4,
}
# The headers of curl, Node's fetch and Python's requests.
HEADERS = [
    {"User-Agent": "curl/8", "Accept": "*/*"},
    {
        "connection": "keep-alive",
        "accept": "*/*",
        "accept-language": "*",
        "sec-fetch-mode": "cors",
        "user-agent": "node",
        "accept-encoding": "gzip, deflate",
    },
    {"User-Agent": "python-requests/2", "Accept-Encoding": "gzip", "Connection": "keep-alive"},
]
CARD = {"number": "4242424242424242", "exp_month": "12", "exp_year": "2040", "cvv": "123"}


def main() -> None:
    simulator = Simulator(os.environ)
    # Each merchant's placeholder, which is empty outside drop-in mode.
    if sys.argv[1] == "drop-in":
        merchants = {merchant: take_over(token) for merchant, token in simulator.refresh_tokens()}
    else:
        merchants = {shop["id"]: "" for shop in simulator.control("GET", "merchants")}
    with ThreadPoolExecutor(CLIENTS) as pool:
        for behaviour in ROUNDS:
            simulator.control("PATCH", "behaviour", behaviour)
            list(pool.map(Client.run, [Client(seed, merchants) for seed in range(CLIENTS)]))
    counters = simulator.control("GET", "counters")
    print(f"Trained on {counters['calls']} calls and {counters['refreshes']} refreshes so far.")


class Client:
    """One kept-alive connection, which calls for one merchant."""

    def __init__(self, seed: int, merchants: Mapping[str, str]) -> None:
        self.random = random.Random(seed)
        self.connection = connect()
        merchant, placeholder = self.random.choice(sorted(merchants.items()))
        self.shop = f"/v3/merchants/{merchant}"
        self.headers = dict(HEADERS[seed % len(HEADERS)])
        if placeholder:
            self.headers["Authorization"] = f"Bearer {placeholder}"
        self.payment_headers = {**self.headers, "X-Clover-Merchant-Id": merchant}
        self.items = [item["id"] for item in self.list_items()["elements"]]

    def run(self) -> None:
        actions = [name for name, times in ACTIONS.items() for _ in range(times)]
        self.random.shuffle(actions)
        for action in actions:
            getattr(self, action)()
        self.connection.close()

    def read_merchant(self) -> None:
        self.call("GET", self.shop)

    def read_item(self) -> None:
        self.call("GET", f"{self.shop}/items/{self.random.choice(self.items)}")

    def list_items(self) -> Any:
        return self.call("GET", f"{self.shop}/items?limit={self.random.randint(2, 12)}")

    def search_orders(self) -> None:
        self.call("GET", f"{self.shop}/orders?filter=total>{self.random.randrange(2000)}")

    def list_all_orders(self) -> None:
        self.call("GET", f"{self.shop}/orders?limit=1000&expand=lineItems")

    def miss(self) -> None:
        self.call("GET", f"{self.shop}/items/NOSUCHITEM000", status=404)

    def update_item(self) -> None:
        change = {"price": self.random.randrange(100, 2000)}
        self.call("POST", f"{self.shop}/items/{self.random.choice(self.items)}", change)

    def charge(self) -> None:
        card = exchange(self.connection, "POST", "/v1/tokens", {"card": CARD}, self.payment_headers)
        charge = {"amount": 300, "currency": "usd", "source": card["id"]}
        exchange(self.connection, "POST", "/v1/charges", charge, self.payment_headers)

    def reconnect(self) -> None:
        self.connection.close()

    def call(self, method: str, path: str, body: object = None, status: int = 200) -> Any:
        return exchange(self.connection, method, path, body, self.headers, status)


class Simulator:
    """The simulator's controls."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.address = urlsplit(variables["CLOVER_URLS_API"]).netloc
        self.context = ssl.create_default_context(cafile=variables["CLOVER_CA_FILE"])

    def control(self, method: str, path: str, body: object = None) -> Any:
        connection = HTTPSConnection(self.address, context=self.context, timeout=60)
        return exchange(connection, method, f"/_simulator/{path}", body, {"Connection": "close"})

    def refresh_tokens(self) -> list[tuple[str, str]]:
        """Starts a grant for every merchant, and returns each id with its token."""
        pairs = self.control("POST", "tokens?kind=pair")
        return [(pair["merchant_id"], pair["refresh_token"]) for pair in pairs]


def take_over(refresh_token: str) -> str:
    """Refreshes through the sidecar, and returns the placeholder that it answers with."""
    fields = {"client_id": os.environ["CLOVER_APP_ID"], "refresh_token": refresh_token}
    return str(exchange(connect(), "POST", "/oauth/v2/refresh", fields, {})["access_token"])


def connect() -> HTTPConnection:
    return HTTPConnection(urlsplit(os.environ["CLOVER_SIDECAR_URL"]).netloc, timeout=60)


def exchange(
    connection: HTTPConnection,
    method: str,
    path: str,
    body: object,
    headers: Mapping[str, str],
    status: int = 200,
) -> Any:
    if body is None:
        connection.request(method, path, headers=headers)
    else:
        headers = {**headers, "Content-Type": "application/json"}
        connection.request(method, path, json.dumps(body).encode(), headers)
    reply = connection.getresponse()
    text = reply.read()
    if reply.status != status:
        raise RuntimeError(f"{method} {path} answered {reply.status}: {text[:300]!r}")
    return json.loads(text)


if __name__ == "__main__":
    main()
