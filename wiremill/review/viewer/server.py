"""Serve a site on loopback, to its own pages alone."""

import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from wiremill.errors import summarise
from wiremill.review.viewer.routes import Reply

_LONGEST_BODY = 1 << 20
_NO_TOKEN = Reply(403, b"First open the link that the command printed, which has the token.")


@dataclass(frozen=True)
class Request:
    """`root` is the site's URL, and `path` is below it, unquoted. Only a POST has a `body`."""

    root: str
    path: str
    query: Mapping[str, str]
    span: str | None
    body: bytes | None


def open_server(
    site: Callable[[Request], Reply], port: int, token: str | None = None
) -> ThreadingHTTPServer:
    """With a `token`, a request needs it: as `?token=`, which sets a cookie, or in the header
    `Authorization: token ...`."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            self._send(self._answer(None))

        def do_POST(self) -> None:
            length = self.headers.get("Content-Length", "")
            if not (length.isdecimal() and len(length) < 9 and int(length) <= _LONGEST_BODY):
                self.close_connection = True
                self._send(Reply(413, b"The request is too long, or does not say its length."))
            else:
                self._send(self._answer(self.rfile.read(int(length))))

        def _answer(self, body: bytes | None) -> Reply:
            host, address = self.headers.get("Host", ""), urlsplit(self.path)
            path, query = unquote(address.path)[1:], dict(parse_qsl(address.query))
            if refusal := _foreign(self.headers, body is not None):
                return refusal
            # Cookies are not kept apart by port, so that several servers need a name each.
            cookie = f"wiremill-token-{host.partition(':')[2]}"
            if token and body is None and _equal(query.pop("token", ""), token):
                target = f"http://{host}/{quote(path)}{'?' * bool(query)}{urlencode(query)}"
                setting = f"{cookie}={token}; Path=/; HttpOnly; SameSite=Lax"
                return Reply(303, extra={"Location": target, "Set-Cookie": setting})
            if token and not any(_equal(given, token) for given in _tokens(self.headers, cookie)):
                return _NO_TOKEN
            try:
                return site(Request(f"http://{host}/", path, query, self.headers["Range"], body))
            except Exception as error:  # the page must hear of it, and not wait for ever
                self.server.handle_error(self.request, self.client_address)
                return Reply(500, summarise(error).encode())

        def _send(self, reply: Reply) -> None:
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


def _foreign(headers: Message, posts: bool) -> Reply | None:
    """Another site's page could reach this port under a name of its own, or send requests to it.

    It may only link here. A form cannot post JSON, and a script that does must name its origin.
    """
    host = headers.get("Host", "")
    name, _, number = host.partition(":")
    if name not in ("127.0.0.1", "localhost") or not (number or "80").isdecimal():
        return Reply(403, b"Use 127.0.0.1 or localhost.")
    own_page = headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
    by_link = headers["Sec-Fetch-Mode"] == "navigate" and not posts
    if headers.get("Origin", f"http://{host}") != f"http://{host}" or not (own_page or by_link):
        return Reply(403, b"Requests from other sites are refused.")
    if posts and headers.get_content_type() != "application/json":
        return Reply(415, b"Send JSON.")
    return None


def _tokens(headers: Message, cookie: str) -> list[str]:
    pairs = (pair.strip().partition("=") for pair in headers.get("Cookie", "").split(";"))
    given = [value for name, _, value in pairs if name == cookie]
    return [*given, headers.get("Authorization", "").removeprefix("token ")]


def _equal(given: str, token: str) -> bool:
    return secrets.compare_digest(given.encode(errors="replace"), token.encode())
