"""Asks the person at the terminal to use a browser, and learns where that browser ends.

It listens at the Site URL if that is on this machine. The address can also be pasted.
"""

from __future__ import annotations

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Empty, SimpleQueue
from threading import Thread
from urllib.parse import parse_qsl, urlsplit

from settings import LOOPBACK

PATIENCE = 600


class Person:
    def __init__(self, site_url: str) -> None:
        # Each entry is an address that the browser reached, or a line that was typed.
        self.addresses: SimpleQueue[str] = SimpleQueue()
        site = urlsplit(site_url.rstrip("/"))
        if site.scheme not in ("http", "https") or not site.hostname:
            raise ValueError("--site-url must be an http:// or https:// URL")
        self.is_listening = site.scheme == "http" and site.hostname in LOOPBACK
        if self.is_listening:
            port = self.listen(80 if site.port is None else site.port)
            if site.port == 0:
                site = site._replace(netloc=f"{site.hostname}:{port}")
        self.callback = f"{site.geturl()}/callback"
        self.steps = 0
        Thread(target=self.read_terminal, daemon=True).start()

    def ask(self, task: str, state: str = "") -> dict[str, str] | None:
        """Returns the query that the browser came back with, or `None` if it did not come back."""
        while not self.addresses.empty():
            self.addresses.get()
        self.steps += 1
        paste = "" if self.is_listening else "Paste the address that the browser ends on. "
        hint = f"{paste}If the browser stays on Clover's page, press Enter."
        print(f"\n{self.steps}. {task}\n   {hint}", file=sys.stderr, flush=True)
        while True:
            try:
                address = self.addresses.get(timeout=PATIENCE)
            except Empty:
                return None
            if not address:
                return None
            query = dict(parse_qsl(address.partition("?")[2].partition("#")[0]))
            if query and query.get("state", state) == state:
                print("   Done. Working…", file=sys.stderr, flush=True)
                return query
            print("   That address is not from this step.", file=sys.stderr, flush=True)

    def read_terminal(self) -> None:
        # The buffered `sys.stdin` has a lock, which a daemon thread must not hold at the exit.
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as terminal:
            for line in terminal:
                self.addresses.put(line.decode(errors="replace").strip())

    def listen(self, port: int) -> int:
        addresses = self.addresses

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                self.send_response(200)
                self.send_header("Content-Type", "text/plain")
                self.end_headers()
                self.wfile.write(b"Go back to the terminal.")
                if "?" in self.path:
                    addresses.put(self.path)

            def log_message(self, format: str, *args: object) -> None:
                """Logs nothing, because the address holds a code."""

        try:
            server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
        except OSError as error:
            advice = "stop any sidecar that uses it, or give another --site-url"
            raise ValueError(f"cannot listen on port {port} ({error.strerror}): {advice}") from None
        Thread(target=server.serve_forever, daemon=True).start()
        return server.server_port
