"""Starts the sidecar: guards, scrubbing and metrics on, and pacing off unless asked for."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from lab import PROXY_CORE, Lab, Process, call, free_port, wait_until

BINARY = str(Path(os.environ["SIDECAR_BIN"]).resolve())
APP_ID = "SIMULATEDAPP1"
DROP_IN_MODE = {"CLOVER_SIDECAR_PROXY_DROP_IN": "true", "CLOVER_SIDECAR_PROXY_TAKE_OVER": "all"}


class Sidecar(Process):
    def __init__(
        self,
        lab: Lab,
        variables: Mapping[str, str],
        is_paced: bool = False,
        under: Sequence[str] = (),
    ) -> None:
        port, self.admin = free_port(), free_port()
        self.variables = {
            "CLOVER_APP_ID": APP_ID,
            "CLOVER_APP_SECRET": "7c2e91d4-5b08-4f6a-a3e7-19d0c84b62f5",
            "CLOVER_SIDECAR_PROXY_LISTEN": f"127.0.0.1:{port}",
            "CLOVER_SIDECAR_CONNECT_LISTEN": "127.0.0.1:0",
            "CLOVER_SIDECAR_ADMIN_LISTEN": f"127.0.0.1:{self.admin}",
            "CLOVER_SIDECAR_LIMITS_ENABLED": str(is_paced),
            "CLOVER_SIDECAR_STORE_KEY": "a-sealing-key-for-the-benchmark-only",
            "TMPDIR": tempfile.gettempdir(),
            **variables,
        }
        started = time.monotonic()
        super().__init__(
            lab.start([*under, BINARY, "run"], self.admin, PROXY_CORE, self.variables).child, port
        )
        wait_until(lambda: call(self.admin, "/readyz")[0] == 200)
        self.start_millis = (time.monotonic() - started) * 1000

    def connect(self, refresh_tokens: Mapping[str, str]) -> None:
        rows = (
            json.dumps({"merchant_id": m, "refresh_token": t}) for m, t in refresh_tokens.items()
        )
        subprocess.run(
            [BINARY, "import", "-"],
            input="\n".join(rows).encode(),
            env=self.variables,
            stdout=subprocess.DEVNULL,
            check=True,
        )

    def connect_made_up(self, count: int) -> None:
        self.connect({merchant(n): f"{merchant(n)}-seed" for n in range(count)})

    def use_placeholder(self) -> None:
        command = [BINARY, "placeholder", merchant(0)]
        self.token = subprocess.check_output(command, env=self.variables, text=True).strip()

    def refreshes(self) -> int:
        series = b'refreshes_total{kind="refresh",outcome="ok"} '
        return int(call(self.admin, "/metrics")[1].split(series)[1].split()[0])


def merchant(n: int) -> str:
    return f"M{n:012}"


def file_store(lab: Lab, name: str) -> dict[str, str]:
    return {
        "CLOVER_SIDECAR_STORE_KIND": "file",
        "CLOVER_SIDECAR_STORE_PATH": str(lab.directory / name),
    }
