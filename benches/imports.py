"""Whether an import's time and its writes to Postgres grow in line with its rows.

For a quick look, SIDECAR_BENCH_IMPORT_ROWS lowers the larger count. The smaller is a tenth of it.
"""

import os
import time
from collections.abc import Iterator
from functools import partial

from lab import Lab, call_json, require
from sidecar import Sidecar
from stores import Postgres
from table import Row, interleave
from upstream import Simulator

MANY = int(os.environ.get("SIDECAR_BENCH_IMPORT_ROWS", "10000"))
FEW = MANY // 10


def measure(lab: Lab, repeats: int) -> Iterator[Row]:
    # Clover answers at once and has no limits, so that only the sidecar and its store take time.
    clover = Simulator(lab, MANY, latency=(0, 0))
    clover.control("PATCH", "behaviour", {"limits": False})
    few, many = (f"{count:,} rows on postgres" for count in (FEW, MANY))
    samples = interleave(
        repeats, {few: partial(trial, lab, clover, FEW), many: partial(trial, lab, clover, MANY)}
    )
    yield Row("Import, time per row", few, samples["time", few], "ms")
    yield Row(
        "Import, time per row, to a tenth as many",
        many,
        samples["time", many],
        "ms",
        samples["time", few],
        at_most=1.5,
    )
    for rows in (few, many):
        yield Row("Import, WAL per row", rows, samples["wal", rows], "KB", at_most=5)


def trial(lab: Lab, clover: Simulator, count: int) -> dict[str, float]:
    """Imports `count` rows into a new database, and returns what each row cost."""
    postgres = Postgres(lab, "imports")
    sidecar = Sidecar(lab, clover.variables | postgres.variables)
    pairs = list(clover.pairs().items())[:count]
    refresh_tokens = {merchant: pair["refresh_token"] for merchant, pair in pairs}

    wal_before, started = postgres.wal_bytes(), time.monotonic()
    sidecar.connect(refresh_tokens)
    seconds = time.monotonic() - started
    states = [merchant["state"] for merchant in call_json(sidecar.admin, "/status")["merchants"]]
    require(states == ["connected"] * count, "not every row was imported")
    # The sidecar goes on writing after it has answered, and its exit waits for those writes.
    sidecar.stop()
    wal = postgres.wal_bytes() - wal_before
    postgres.stop()
    return {"time": seconds * 1000 / count, "wal": wal / 1000 / count}
