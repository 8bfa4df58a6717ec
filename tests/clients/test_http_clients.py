"""General HTTP clients with their defaults: no token, and no header for the sidecar's sake."""

import json
import sys

import pytest
import requests

from harness import FIRST, PATIENCE, PROGRAMS, SECOND, SHOPS, output

CURL = ["curl", "--silent", "--show-error", "--globoff"]


def printed(*command):
    body, status = output([part for part in command if part]).rstrip().rsplit("\n", 1)
    return int(status), json.loads(body)


def curl(url, body=None):
    return printed(*CURL, "--write-out", r"\n%{http_code}", url, body and "--json", body)


def node_fetch(url, body=None):
    return printed("node", PROGRAMS / "fetch.mjs", url, body)


def java_http_client(url, body=None):
    return printed("java", "Fetch", url, body)


def python_requests(url, body=None):
    method, body = ("POST", json.loads(body)) if body else ("GET", None)
    reply = requests.request(method, url, json=body, timeout=PATIENCE)
    return reply.status_code, reply.json()


@pytest.fixture(params=[curl, node_fetch, java_http_client, python_requests])
def call(request):
    return request.param


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1"])
def test_a_write_is_read_back(call, host, sidecar, clover):
    items = f"http://{host}:{sidecar.connect(FIRST).port}/v3/merchants/{FIRST}/items"
    status, made = call(items, '{"name": "Tarte <é>", "price": 450}')
    assert status == 200
    status, item = call(f"{items}/{made['id']}")
    assert (status, item["name"], item["price"]) == (200, "Tarte <é>", 450)
    for sent in clover.calls("/v3"):
        assert sent["merchant"] == FIRST
        assert not {"upgrade", "http2-settings"} & sent["headers"].keys()


def test_filters_work_as_clover_documents_them(call, sidecar):
    items = f"{sidecar.connect(FIRST).url}/v3/merchants/{FIRST}/items"
    query = "filter=price>=800&filter=price<850&limit=1"
    if call is java_http_client:  # java.net.URI refuses both characters
        query = query.replace(">", "%3E").replace("<", "%3C")
    status, found = call(f"{items}?{query}")
    assert (status, [item["name"] for item in found["elements"]]) == (
        200,
        ["Sourdough Loaf"],
    )


def test_a_write_with_a_dead_token_is_replayed_and_happens_once(call, sidecar, clover):
    sidecar.connect(FIRST)
    clover.control("POST", f"merchants/{FIRST}/expire")
    status, made = call(f"{sidecar.url}/v3/merchants/{FIRST}/refunds", '{"amount": 7}')
    assert status == 200
    assert [sent["status"] for sent in clover.calls("/v3")] == [401, 200]
    assert sidecar.get(FIRST, "/refunds").json()["elements"] == [made]


def test_our_own_error_says_what_to_do(call, sidecar):
    status, body = call(f"{sidecar.url}/v3/merchants/{FIRST}")
    assert (status, body["error"]["code"]) == (503, "not_connected")
    assert f"{sidecar.public_url}/connect?merchant_id={FIRST}" in body["message"]


def test_curl_uploads_after_100_continue(sidecar, clover):
    items = f"{sidecar.connect(FIRST).url}/v3/merchants/{FIRST}/items"
    name = "x" * (2 << 20)  # curl asks first above 1 MiB
    command = [*CURL, "--include", "--json", "@-", items]
    reply = output(command, json.dumps({"name": name}))
    assert reply.startswith("HTTP/1.1 100 Continue")
    assert json.loads(reply.rsplit("\n", 1)[1])["name"] == name


def test_curl_calls_over_a_unix_socket(launch, clover, tmp_path):
    launch(clover, proxy={"listen": f"unix:{tmp_path}/proxy.sock"}).connect(SECOND)
    url = f"http://localhost/v3/merchants/{SECOND}"
    shop = output([*CURL, "--unix-socket", tmp_path / "proxy.sock", url])
    assert json.loads(shop)["name"] == SHOPS[SECOND]


@pytest.mark.parametrize(
    ("command", "variable"),
    [
        (CURL, "http_proxy"),
        (
            [
                sys.executable,
                "-c",
                "import requests, sys; print(requests.get(sys.argv[1]).text)",
            ],
            "HTTP_PROXY",
        ),
    ],
    ids=["curl", "requests"],
)
def test_http_proxy_adds_tls_and_follows_hrefs(command, variable, simulate, launch, tmp_path):
    clover = simulate("--tls", "--ca-out", str(tmp_path / "ca.pem"))
    sidecar = launch(clover).connect(FIRST)

    def get(url):
        return json.loads(output([*command, url], **{variable: sidecar.url}))

    plain = clover.url.replace("https:", "http:")
    [item] = get(f"{plain}/v3/merchants/{FIRST}/items?limit=1")["elements"]
    assert item["href"].startswith(plain)
    assert get(item["href"])["name"] == "Espresso"
