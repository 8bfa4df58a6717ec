"""Asks the person at the terminal to use a browser, and learns where that browser ends.

It listens at the Site URL if that is on this machine. The address can also be pasted.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Empty, SimpleQueue
from threading import Thread
from urllib.parse import parse_qsl, urlsplit

from clover import Unsettled
from settings import LOOPBACK

PATIENCE = 600
USUAL_STEPS = 12

Query = dict[str, str]


def say(text: str) -> None:
    """Talks on standard error, so that standard output is the table alone."""
    print(text, file=sys.stderr, flush=True)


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
        if sys.stdin:
            Thread(target=self.read_terminal, daemon=True).start()

    def ask(self, task: str, fits: Callable[[Query], bool], word: str = "") -> Query:
        """Returns the query that the browser comes back with, once one fits the task.

        It returns an empty query if the person types `word`.
        """
        while not self.addresses.empty():
            self.addresses.get()
        self.steps += 1
        paste = "" if self.is_listening else "Paste the address that the browser ends on. "
        say(f"\nStep {self.steps} of about {USUAL_STEPS}. {task}")
        say(f"   {paste}If you cannot do this step, type skip.")
        while True:
            try:
                address = self.addresses.get(timeout=PATIENCE)
            except Empty:
                raise Unsettled("the step was not done in ten minutes") from None
            if address.lower() == "skip":
                raise Unsettled("the step was skipped")
            if word and address.lower() == word:
                return {}
            query = dict(parse_qsl(address.partition("?")[2].partition("#")[0]))
            if fits(query):
                return query
            say("   That is not what this step needs. Try it again, or type skip.")

    def read_terminal(self) -> None:
        # The buffered `sys.stdin` has a lock, which a daemon thread must not hold at the exit.
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as terminal:
            for line in terminal:
                self.addresses.put(line.decode(errors="replace").strip())

    def listen(self, port: int) -> int:
        addresses = self.addresses

        class Handler(BaseHTTPRequestHandler):
            def handle(self) -> None:
                # A browser may open a spare connection, and reset it.
                with suppress(ConnectionError):
                    super().handle()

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
