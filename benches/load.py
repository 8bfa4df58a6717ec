"""wrk against one proxy. Any reply but the expected 200 fails the benchmark."""

import subprocess
from dataclasses import dataclass

from lab import Lab, Process, call, require
from sidecar import merchant
from upstream import Nginx

SCRIPT = """
local calls, index = {{}}, 0
function init()
  for n = 1, {merchants} do
    local path = string.format("/v3/merchants/M%012d/{body}", n - 1)
    calls[n] = wrk.format("{method}", path, nil, {sent})
  end
end
function request()
  index = index % #calls + 1
  return calls[index]
end
function done(summary, latency)
  local e = summary.errors
  print(summary.requests, summary.bytes, e.connect + e.read + e.write + e.status + e.timeout,
        latency:percentile(50), latency:percentile(99))
end
"""


@dataclass
class Load:
    calls: float
    cpu_micros: float
    p50_micros: float
    p99_micros: float


def run(
    lab: Lab,
    upstream: Nginx,
    proxy: Process,
    body: str,
    connections: int = 32,
    merchants: int = 1,
    seconds: int = 3,
) -> Load:
    expected = upstream.bodies[body]
    # A write sends as much as it gets back.
    method, sent = ("POST", expected) if body == "write" else ("GET", None)
    reply = call(proxy.port, f"/v3/merchants/{merchant(0)}/{body}", method, sent, proxy.token)
    require(reply == (200, expected), f"the reply is not the upstream's: {reply!r:.300}")

    literal = f"[=[{sent.decode()}]=]" if sent else "nil"
    text = SCRIPT.format(merchants=merchants, body=body, method=method, sent=literal)
    script = lab.write(f"{proxy.port}.lua", text)
    flags = f"-t 1 -c {connections} -d {seconds}s --timeout 30s".split()
    command = ["wrk", *flags, "-H", "User-Agent: wrk", "-H", "Accept: */*", "-s", script]
    if sent:
        command += ["-H", "Content-Type: application/json"]
    if proxy.token:
        command += ["-H", f"Authorization: Bearer {proxy.token}"]
    before = proxy.cpu_seconds()
    output = subprocess.check_output([*command, f"http://127.0.0.1:{proxy.port}"], text=True)
    cpu = proxy.cpu_seconds() - before
    calls, size, errors, p50, p99 = map(float, output.splitlines()[-1].split())
    # The upstream answers 200, 400 or 401, and wrk counts the last two as errors.
    require(errors == 0 and size >= calls * len(expected) > 0, f"calls failed:\n{output}")
    return Load(calls, cpu / calls * 1e6, p50, p99)
