"""A job: counts and adds up yesterday's orders (in UTC) for every connected shop."""

import sys
from collections.abc import Iterator
from datetime import UTC, datetime, time
from itertools import count
from typing import Any
from urllib.parse import urlencode

import httpx

from sidecar import USABLE, CallError, call

PAGE = 100
BACKGROUND = {"Priority": "u=7"}  # The sidecar sends the app's other calls first.

END = int(datetime.combine(datetime.now(UTC), time(), UTC).timestamp()) * 1000
START = END - 24 * 60 * 60 * 1000


def connected_shops() -> Iterator[str]:
    query = {"limit": PAGE}
    while True:
        page = call("GET", f"/_sidecar/v1/merchants?{urlencode(query)}")
        yield from (shop["id"] for shop in page["merchants"] if shop["state"] in USABLE)
        if not page["next"]:
            return
        query["after"] = page["next"]


def yesterdays_orders(shop_id: str) -> Iterator[dict[str, Any]]:
    for offset in count(0, PAGE):
        query = [
            ("filter", f"createdTime>={START}"),
            ("filter", f"createdTime<{END}"),
            ("orderBy", "createdTime ASC"),  # An edit cannot move an order to another page.
            ("limit", PAGE),
            ("offset", offset),
        ]
        path = f"/v3/merchants/{shop_id}/orders?{urlencode(query)}"
        orders = call("GET", path, headers=BACKGROUND)["elements"]
        yield from orders
        if len(orders) < PAGE:
            return


def main() -> int:
    exit_code = 0
    for shop_id in connected_shops():
        try:
            totals = [order.get("total", 0) for order in yesterdays_orders(shop_id)]
            print(f"{shop_id}: {len(totals)} orders, total {sum(totals) / 100:.2f}")
        except (CallError, httpx.HTTPError, ValueError) as error:
            print(f"{shop_id} failed: {error}", file=sys.stderr)
            exit_code = 1
    return exit_code


if __name__ == "__main__":
    sys.exit(main())
