"""Serve a run's site on loopback."""

from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from wiremill.review.overview import Overview
from wiremill.review.viewer.routes import Reply, Site


def open_server(run: Overview, port: int) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            # Another site's page could reach this port under a name of its own.
            host, address = self.headers.get("Host", ""), urlsplit(self.path)
            name, _, number = host.partition(":")
            reply = Reply(403, b"Use 127.0.0.1 or localhost.")
            if name in ("127.0.0.1", "localhost") and (number or "80").isdecimal():
                path, query = unquote(address.path)[1:], dict(parse_qsl(address.query))
                reply = Site(run, f"http://{host}/").get(path, query, self.headers.get("Range"))
            self.send_response(reply.status)
            for key, value in (reply.headers | {"Content-Length": str(len(reply.body))}).items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(reply.body)

        def handle(self) -> None:
            with suppress(ConnectionError):  # the viewer drops requests that it no longer needs
                super().handle()

        def log_message(self, *_: Any) -> None:
            pass

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)
