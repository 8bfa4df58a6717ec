"""The two Clovers: an nginx that is fast enough to measure a proxy by, and the simulator."""

import gzip
import json
import random
import re
import ssl
import subprocess
from http.client import HTTPSConnection
from typing import Any

from lab import OTHER_CORE, Lab, call_json, free_port, require, wait_until
from sidecar import BINARY, merchant

# 400 bytes. Every refresh answers with this prefix, the merchant and 32 new characters.
PREFIX = "eyJ" + "".join(random.Random(1).choices("abcdefghijkXYZ0123456789", k=352))
TOKEN = PREFIX + merchant(0) + "0123456789abcdef" * 2
SIZES = {"small": 1024, "large": 256 * 1024, "list": 20 * 1024}

NGINX = """
daemon off; master_process off; pid {port}.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
  access_log off; keepalive_requests 100000000; keepalive_timeout 1h;
  client_body_temp_path .; proxy_temp_path .;
  {http}
}}
"""

SERVER = """
map $msec $now {{ ~^(?<whole>[0-9]+) $whole; }}
map $http_x_body$http_authorization $owner {{ "~(?<id>M[0-9]{{12}})" $id; }}
# A refresh goes through here, since nginx reads a request's body only to pass it on.
server {{
  listen 127.0.0.1:{inner_port};
  return 200 '{{"access_token": "{prefix}$owner$request_id", "refresh_token": "$owner-$request_id",
                "access_token_expiration": {expiration}}}';
}}
# With errors cached, a caller that accepts gzip costs no failed `open` of a .gz file. A slower
# upstream would make that proxy sleep and wake more often, which counts as its CPU.
open_file_cache max=8; open_file_cache_errors on; default_type application/json;
server {{
  listen 127.0.0.1:{port} ssl; ssl_certificate leaf.pem; ssl_certificate_key leaf.key;
  ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
  ssl_prefer_server_ciphers on; ssl_ecdh_curve X25519;
  location = /oauth/v2/refresh {{
    proxy_pass http://127.0.0.1:{inner_port}; proxy_set_header X-Body $request_body;
  }}
  location = /v3/merchants/current {{ return 200 '{{"id": "$owner"}}'; }}
  location ~ ^/v3/merchants/[^/]+/(?<name>small|large|packed)$ {{
    if ($http_authorization !~ "^Bearer {prefix}") {{ return 401; }}
    add_header x-clover-request-id $request_id;
    gzip_static on; alias {directory}/$name;
  }}
  # Compressed as it is sent, and so chunked.
  location ~ ^/v3/merchants/[^/]+/(?<name>list)$ {{
    if ($http_authorization !~ "^Bearer {prefix}") {{ return 401; }}
    add_header x-clover-request-id $request_id;
    gzip on; gzip_types *; alias {directory}/$name;
  }}
  location ~ ^/v3/merchants/[^/]+/write$ {{
    if ($http_authorization !~ "^Bearer {prefix}") {{ return 401; }}
    if ($content_length != {small_size}) {{ return 400; }}
    add_header x-clover-request-id $request_id;
    return 200 '{small}';
  }}
  location / {{ return 401; }}
}}
"""


class Nginx:
    """Serves JSON over TLS to callers with the bearer, and 401 to all others."""

    def __init__(self, lab: Lab, is_rotating: bool = False) -> None:
        self.port = free_port()
        self.ca_file = certificates(lab)
        self.bodies = {name: orders(size) for name, size in SIZES.items()}
        self.bodies["packed"] = self.bodies["large"]
        self.bodies["write"] = self.bodies["small"]
        for name in SIZES:
            (lab.directory / name).write_bytes(self.bodies[name])
        (lab.directory / "packed.gz").write_bytes(gzip.compress(self.bodies["packed"]))
        # The sidecar gives a token that expires as it is issued one second.
        expiration = "$now" if is_rotating else "2100000000"
        server = SERVER.format(
            port=self.port,
            inner_port=free_port(),
            prefix=PREFIX,
            expiration=expiration,
            directory=lab.directory,
            small=self.bodies["small"].decode(),
            small_size=SIZES["small"],
        )
        lab.start(nginx(lab, self.port, server), self.port, OTHER_CORE)

        context = ssl.create_default_context(cafile=self.ca_file)
        direct = HTTPSConnection("127.0.0.1", self.port, context=context)
        direct.request("GET", "/v3/merchants/M/small", headers={"authorization": "Bearer other"})
        require(direct.getresponse().status == 401, "the upstream does not check the bearer")
        self.variables = {
            "CLOVER_URLS_API": f"https://127.0.0.1:{self.port}",
            "CLOVER_CA_FILE": self.ca_file,
        }


class Simulator:
    """Enforces Clover's limits, on the token endpoints too, behind a range of milliseconds."""

    def __init__(self, lab: Lab, merchants: int, latency: tuple[int, int] = (20, 40)) -> None:
        self.port = free_port()
        delay = f"--latency {latency[0]}ms --jitter {latency[1] - latency[0]}ms"
        flags = f"--merchants {merchants} --oauth-counts true {delay}"
        command = [BINARY, "simulate", "--listen", f"127.0.0.1:{self.port}", *flags.split()]
        lab.start(command, self.port, OTHER_CORE)
        # It prints the other hosts' addresses, as variables, once it listens.
        log = lab.directory / f"{self.port}.log"
        wait_until(lambda: "CLOVER_URLS_TOKENIZATION" in log.read_text())
        self.variables = dict(re.findall(r"(CLOVER_URLS_\w+)=\W?(http://[\d.:]+)", log.read_text()))

    def control(self, method: str, path: str, body: object = None) -> Any:
        return call_json(self.port, f"/_simulator/{path}", method, body)

    def refusals(self) -> int:
        """How many calls its limits have answered with 429."""
        return int(self.control("GET", "counters")["rate_limited"])

    def pairs(self) -> dict[str, Any]:
        """A new grant for every merchant."""
        return {pair["merchant_id"]: pair for pair in self.control("POST", "tokens?kind=pair")}


def nginx(lab: Lab, port: int, http: str) -> list[str]:
    config = lab.write(f"{port}.conf", NGINX.format(port=port, http=http))
    return ["nginx", "-e", "stderr", "-p", str(lab.directory), "-c", config]


def certificates(lab: Lab) -> str:
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,IP:127.0.0.1"
    if not (lab.directory / "ca.pem").exists():
        for rest in [
            "-subj /CN=ca -keyout ca.key -out ca.pem",
            f"-subj /CN=localhost -keyout leaf.key -out leaf.pem -CA ca.pem -CAkey ca.key {leaf}",
        ]:
            command = f"{request} {rest}".split()
            subprocess.run(command, cwd=lab.directory, check=True, capture_output=True)
    return str(lab.directory / "ca.pem")


def orders(size: int) -> bytes:
    """JSON that looks like Clover's, since scanning and gzip both depend on the bytes."""
    rng = random.Random(size)
    elements = [
        {
            "id": "".join(rng.choices("ABCDEFGHJKMNPQRSTVWXYZ0123456789", k=13)),
            "currency": "USD",
            "total": rng.randrange(10_000),
            "state": rng.choice(["open", "locked"]),
            "createdTime": 1_700_000_000_000 + rng.randrange(10**10),
        }
        for _ in range(size // 80)
    ]
    return json.dumps({"elements": elements}).encode()[:size]
