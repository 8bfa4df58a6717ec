"""Three Clover clients from PyPI, unmodified, with a placeholder for a token."""

import asyncio
import importlib
import sys
from datetime import UTC, datetime, timedelta

import pytest
from fastmcp import Client
from fastmcp.client.transports import StdioTransport
from fastmcp.exceptions import ToolError

from harness import ENVIRONMENT, FIRST, SECOND, SHOPS, THIRD, installed
from manual import example

# The merchant argument and the token. Each pair means the second merchant.
NAMINGS = [(SECOND, "placeholder"), ("current", f"merchant:{SECOND}")]
each_naming = pytest.mark.parametrize(("merchant", "token"), NAMINGS)


@pytest.fixture
def sidecar(sidecar):
    return sidecar.connect(FIRST, SECOND)


@pytest.fixture
def client_class(monkeypatch):
    def load(distribution):
        for name in [name for name in sys.modules if name.partition(".")[0] == "cloverapi"]:
            del sys.modules[name]
        monkeypatch.syspath_prepend(installed(distribution))
        return importlib.import_module("cloverapi").CloverApiClient

    return load


@pytest.fixture
def cloverapi_python(client_class, sidecar):
    client = client_class("cloverapi-python")
    return lambda merchant, token: client(token, merchant, api_url=sidecar.url)


@pytest.fixture
def clover_api_py(client_class, sidecar):
    client = client_class("clover-api-py")
    client.BASE_URLS["sidecar"] = sidecar.url
    return lambda merchant, token: client(token, merchant, region="sidecar")


@pytest.fixture
def clover_mcp(sidecar):
    """Calls tools in turn on the real server, over its standard streams."""
    script = example("### clover-mcp", sidecar.port)

    async def use(merchant, token, calls):
        settings = {"CLOVER_MERCHANT_ID": merchant, "CLOVER_ACCESS_TOKEN": token}
        settings |= {"CLOVER_SANDBOX": "true", "FASTMCP_CHECK_FOR_UPDATES": "off"}
        server = StdioTransport(
            sys.executable, ["-c", script], env=ENVIRONMENT | settings, keep_alive=False
        )
        async with Client(server) as client:
            return [(await client.call_tool(*call)).data for call in calls.items()]

    return lambda merchant, token, **calls: asyncio.run(use(merchant, token, calls))


@each_naming
def test_cloverapi_python_reads_and_writes(merchant, token, cloverapi_python, clover):
    client = cloverapi_python(merchant, token)
    assert client.merchant_service.get_merchant()["name"] == SHOPS[SECOND]
    clover.control("POST", f"merchants/{SECOND}/expire")
    orders = client.order_service
    order = orders.create_order({"title": "Table 4"})["id"]
    orders.create_line_item(order, {"name": "Crème Brûlée", "price": 650})
    [line] = orders.get_line_items_by_order(order)["elements"]
    assert (line["name"], line["price"]) == ("Crème Brûlée", 650)
    assert orders.get_order_by_id(order)["title"] == "Table 4"
    orders.delete_order_by_id(order)
    assert clover.calls("/v3")[-1]["status"] == 200
    assert "title" not in orders.get_order_by_id(order)
    assert client.app_service.get_merchant_billing_info(clover.app_id)["status"] == "ACTIVE"


def test_cloverapi_python_sends_notifications_without_the_app_secret(cloverapi_python, clover):
    service = cloverapi_python(FIRST, "placeholder").notification_service
    notification = {"event": "restock"}
    sent = notification | {"app": {"id": clover.app_id}}
    assert service.create_notification_for_app(clover.app_id, notification) == sent
    assert service.create_notification_for_device(clover.app_id, "DEVICE-1", notification) == sent


def test_cloverapi_python_returns_our_error_as_its_result(cloverapi_python):
    result = cloverapi_python(FIRST, f"merchant:{SECOND}").merchant_service.get_merchant()
    assert result["error"]["code"] == "merchant_conflict"


@each_naming
def test_clover_api_py_reads_and_writes(merchant, token, clover_api_py, sidecar, clover):
    client = clover_api_py(merchant, token)
    items = client.inventory_service.get_inventory()["elements"]
    assert items[0]["name"] == "Espresso"
    assert items == sidecar.get(SECOND, "/items").json()["elements"]
    clover.control("POST", f"merchants/{SECOND}/expire")
    client.inventory_service.update_item_detail(items[0]["id"], {"price": 315})
    assert client.inventory_service.get_item_detail(items[0]["id"])["price"] == 315

    orders = sidecar.get(SECOND, "/orders").json()["elements"]
    large = [order for order in orders if order["total"] > 1000]
    assert 0 < len(large) < len(orders)
    assert client.order_service.get_orders(filters=["total>1000"])["elements"] == large


def test_clover_api_py_turns_our_error_into_an_empty_list_and_a_log_line(clover_api_py, caplog):
    assert clover_api_py(THIRD, "placeholder").inventory_service.get_inventory() == {"elements": []}
    assert f"merchant {THIRD} is not connected" in caplog.text


@each_naming
def test_clover_mcp_tools_read_and_write(merchant, token, clover_mcp, sidecar):
    today = datetime.now(UTC).date()
    month = {
        "date_from": str(today - timedelta(30)),
        "date_to": str(today + timedelta(1)),
    }
    shop, sales, made = clover_mcp(
        merchant,
        token,
        get_merchant_info={},
        get_sales_summary=month,
        create_item={"name": "Lemon Tart", "price_cents": 450, "confirm": True},
    )
    assert shop["name"] == SHOPS[SECOND]
    payments = sidecar.get(SECOND, "/payments").json()["elements"]
    assert sales["gross_sales"]["amount"] == sum(payment["amount"] for payment in payments) > 0
    assert sidecar.get(SECOND, f"/items/{made['item']['id']}").json()["name"] == "Lemon Tart"


def test_clover_mcp_reports_our_error(clover_mcp):
    with pytest.raises(ToolError, match=f"merchant {THIRD} is not connected"):
        clover_mcp(THIRD, "placeholder", get_merchant_info={})
