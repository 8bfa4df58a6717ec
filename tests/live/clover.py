"""Sends requests to the API host. It follows no redirect, so they can reach no other."""

from __future__ import annotations

import json
import ssl
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

from settings import Settings

USER_AGENT = "clover-sidecar-live-check"
TIMEOUT = 30
LONGEST_PAUSE = 60


class Unsettled(Exception):
    """A question cannot be answered. The reason goes in the table, so it holds no secret."""


@dataclass
class Reply:
    status: int
    # The names are in lower case.
    headers: dict[str, str] = field(repr=False)
    # The body if it is a JSON object, and otherwise empty.
    fields: dict[str, Any] = field(repr=False)
    arrived: float = field(default_factory=time.monotonic)

    def text(self, name: str) -> str:
        """Returns a field of a successful reply."""
        value = self.fields.get(name)
        if self.status != 200 or not isinstance(value, str):
            raise Unsettled(f"Clover answered {self.status}, with no `{name}`")
        return value

    def is_accepted(self) -> bool:
        """Tells success from refusal. An outage, a rate limit or a gateway's page is neither."""
        if self.status == 200 and self.fields:
            return True
        if 400 <= self.status < 500 and self.status not in (408, 429):
            return False
        raise Unsettled(f"the answer was {self.describe()}")

    def describe(self) -> str:
        return f"{self.status}{'' if self.fields else ', not JSON'}"

    def yes_or_no(self, yes: str = "Yes") -> str:
        return yes if self.is_accepted() else f"No ({self.describe()})"

    def number(self, header: str) -> int | None:
        value = self.headers.get(header, "")
        return int(value) if value.isdecimal() and len(value) < 7 else None

    def pause(self) -> int:
        """Returns the seconds for which this reply asks to be left alone."""
        return min(self.number("retry-after") or 1, LONGEST_PAUSE) if self.status == 429 else 0


@dataclass
class Request:
    path: str = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
    # A request with a body is a POST.
    body: str | None = field(default=None, repr=False)

    @classmethod
    def read(cls, path: str, token: str, headers: Mapping[str, str] | None = None) -> Request:
        return cls(path, {"Authorization": f"Bearer {token}", **(headers or {})})

    @classmethod
    def json(cls, path: str, fields: Mapping[str, str]) -> Request:
        return cls(path, {"Content-Type": "application/json"}, json.dumps(fields))

    @classmethod
    def form(cls, path: str, fields: Mapping[str, str]) -> Request:
        return cls(path, {"Content-Type": "application/x-www-form-urlencoded"}, urlencode(fields))


class Clover:
    def __init__(self, settings: Settings) -> None:
        self.origin = urlsplit(settings.api)
        self.ca_file = settings.ca_file
        try:
            self.context = self.new_context()
        except OSError:
            raise ValueError("CLOVER_CA_FILE is not a readable file of certificates") from None

    def new_context(self) -> ssl.SSLContext:
        return ssl.create_default_context(cafile=self.ca_file)

    def connect(self, context: ssl.SSLContext | None = None) -> HTTPConnection:
        connection = HTTPConnection(self.origin.netloc, timeout=TIMEOUT)
        if self.origin.scheme == "https":
            context = context or self.context
            connection = HTTPSConnection(self.origin.netloc, timeout=TIMEOUT, context=context)
        try:
            connection.connect()
        except OSError as error:
            raise Unsettled(f"no connection to Clover ({type(error).__name__})") from None
        return connection

    def send(self, request: Request) -> Reply:
        """Sends the request on a new connection, and again after a 429."""
        for _ in range(5):
            with closing(self.connect()) as connection:
                reply = send_once(connection, request)
            if reply.status != 429:
                break
            time.sleep(reply.pause())
        return reply


def send_once(connection: HTTPConnection, request: Request) -> Reply:
    method = "GET" if request.body is None else "POST"
    headers = {"User-Agent": USER_AGENT, **request.headers}
    try:
        connection.request(method, request.path, request.body, headers)
        response = connection.getresponse()
        body = response.read()
    except (OSError, HTTPException, ValueError) as error:
        # The error's own text may quote the request.
        raise Unsettled(f"a request failed ({type(error).__name__})") from None
    received = {name.lower(): value for name, value in response.getheaders()}
    return Reply(response.status, received, json_object(body))


def json_object(text: bytes) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}
