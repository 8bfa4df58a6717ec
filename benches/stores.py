"""The servers behind the redis and postgres stores, and the sidecar's variables for each."""

import os
import shutil
import signal
import subprocess
import tempfile
import weakref
from pathlib import Path

from lab import OTHER_CORE, Lab, free_port

AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]


def redis_store(lab: Lab, name: str) -> dict[str, str]:
    port = free_port()
    flags = f"--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always"
    lab.start(
        ["redis-server", *flags.split(), "--appenddirname", name, "--save", ""], port, OTHER_CORE
    )
    return {
        "CLOVER_SIDECAR_STORE_KIND": "redis",
        "CLOVER_SIDECAR_STORE_URL": f"redis://127.0.0.1:{port}",
    }


def postgres_store(lab: Lab, name: str) -> dict[str, str]:
    return Postgres(lab, name).variables


class Postgres:
    """It refuses to run as root, so its files are in a place that `nobody` can reach."""

    def __init__(self, lab: Lab, name: str) -> None:
        self.lab, self.port = lab, free_port()
        self.programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self.data = tempfile.mkdtemp(prefix=name, dir="/var/tmp")
        weakref.finalize(lab, shutil.rmtree, self.data, ignore_errors=True)
        os.chown(self.data, 65534, 65534)
        initdb = [*AS_NOBODY, str(self.programs / "initdb"), "--no-sync", "-U", "app", self.data]
        subprocess.run(initdb, check=True, capture_output=True, cwd=self.data)
        self.variables = {
            "CLOVER_SIDECAR_STORE_KIND": "postgres",
            "CLOVER_SIDECAR_STORE_URL": f"postgres://app@127.0.0.1:{self.port}/postgres",
        }
        self.start()

    def start(self) -> None:
        flags = f"-D {self.data} -h 127.0.0.1 -p {self.port} -k {self.data}"
        command = [*AS_NOBODY, str(self.programs / "postgres"), *flags.split()]
        self.process = self.lab.start(command, self.port, OTHER_CORE)

    def wal_bytes(self) -> int:
        """How much has been put in the write-ahead log since the server was made."""
        psql = [str(self.programs / "psql"), "-XAt", self.variables["CLOVER_SIDECAR_STORE_URL"]]
        sql = "SELECT pg_current_wal_insert_lsn() - '0/0'"
        return int(subprocess.check_output([*psql, "-c", sql]))

    def stop(self) -> None:
        """SIGINT closes every connection, where SIGTERM would wait for them."""
        self.process.child.send_signal(signal.SIGINT)
        self.process.child.wait()
