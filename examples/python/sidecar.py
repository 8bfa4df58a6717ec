"""The whole client. The sidecar adds tokens, refreshes them and keeps to Clover's rate limits."""

import os
from typing import Any

import httpx

# The states in which a merchant's calls can succeed.
USABLE = {"connected", "refresh_failing", "legacy", "static"}

# A call may queue in the sidecar, which has timeouts of its own. No HTTP_PROXY should come between.
client = httpx.Client(base_url=os.environ["CLOVER_SIDECAR_URL"], timeout=300, trust_env=False)


class CallError(Exception):
    """A refusal, by Clover or by the sidecar."""

    def __init__(self, reply: httpx.Response) -> None:
        body = reply.json() if reply.text.startswith("{") else {}  # Gateways answer in HTML.
        error = body.get("error", body)
        super().__init__(error.get("message", f"Status {reply.status_code}"))
        self.status = reply.status_code
        self.code: str | None = error.get("code")


def call(method: str, path: str, body: object = None, headers: dict[str, str] | None = None) -> Any:
    reply = client.request(method, path, json=body, headers=headers)
    if not reply.is_success:
        raise CallError(reply)
    return reply.json() if reply.content else {}


def manage(method: str, path: str) -> Any:
    """Reads, checks or disconnects a merchant. One that the sidecar does not know is no error."""
    try:
        return call(method, f"/_sidecar/v1/merchants/{path}")
    except CallError as error:
        if error.code == "not_connected":
            return {"state": "not_connected"}
        raise
