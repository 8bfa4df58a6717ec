"""Reads the sidecar's own variables, and refuses any that could lead away from the sandbox."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

# These are the only remote origins that are accepted. They are not defaults, so nothing is sent to
# Clover until a person names it.
SANDBOX = {
    "CLOVER_URLS_AUTHORIZE": "https://sandbox.dev.clover.com",
    "CLOVER_URLS_API": "https://apisandbox.dev.clover.com",
}
LOOPBACK = {"localhost", "127.0.0.1", "::1"}


@dataclass
class Settings:
    app_id: str
    app_secret: str = field(repr=False)
    authorize: str
    api: str
    ca_file: str | None

    @classmethod
    def read(cls, variables: Mapping[str, str]) -> Settings:
        """Raises `ValueError`, which names the variable and never repeats its value."""

        def optional(name: str) -> str:
            # As in the sidecar, the longer name wins.
            longer = name.replace("CLOVER_", "CLOVER_SIDECAR_")
            return (variables.get(longer) or variables.get(name, "")).strip()

        def required(name: str) -> str:
            if not optional(name):
                raise ValueError(f"set {name}")
            return optional(name)

        def origin(name: str) -> str:
            url = optional(name).rstrip("/")
            if url != SANDBOX[name] and not is_loopback_origin(url):
                raise ValueError(f"set {name} to {SANDBOX[name]}, or to a simulator on loopback")
            return url

        if optional("CLOVER_ENVIRONMENT").lower() != "sandbox":
            raise ValueError("this runs only in the sandbox: set CLOVER_ENVIRONMENT=sandbox")
        return cls(
            app_id=required("CLOVER_APP_ID"),
            app_secret=required("CLOVER_APP_SECRET"),
            authorize=origin("CLOVER_URLS_AUTHORIZE"),
            api=origin("CLOVER_URLS_API"),
            ca_file=optional("CLOVER_CA_FILE") or None,
        )

    @property
    def is_local(self) -> bool:
        return is_loopback_origin(self.api)


def is_loopback_origin(url: str) -> bool:
    try:
        parts = urlsplit(url)
        is_bare = url == f"{parts.scheme}://{parts.netloc}" and "@" not in url and parts.port != 0
    except ValueError:
        return False
    return is_bare and parts.scheme in ("http", "https") and parts.hostname in LOOPBACK
