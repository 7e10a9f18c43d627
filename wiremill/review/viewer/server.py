"""Serve a site on loopback, to its own pages and to those who have its token."""

import secrets
import socket
from collections.abc import Sequence
from urllib.parse import quote

import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from wiremill.errors import summarise
from wiremill.review.viewer.routes import Reply

_LONGEST_BODY = 1 << 20  # bytes


def listen(port: int) -> socket.socket:
    """A socket on loopback. The port 0 stands for any free one."""
    listener = socket.create_server(("127.0.0.1", port))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    return listener


def guarded_app(routes: Sequence[Route], token: str | None) -> ASGIApp:
    """An app that refuses other sites' requests and, given a `token`, those that lack it."""
    app = Starlette(routes=routes, exception_handlers={Exception: _report_error})

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        reply = _check_origin(request) or _check_token(request, token) or _check_body(request)
        await (reply or app)(scope, receive, send)

    return guarded


def serve(app: ASGIApp, listener: socket.socket) -> None:
    """Serve until interrupted. Requests are not logged, as a link holds the token."""
    config = uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=1,
    )
    uvicorn.Server(config).run([listener])


def _check_origin(request: Request) -> Reply | None:
    """Refuse another site's page, which may only link here.

    It could reach this port under a host name of its own, or send requests to it.
    """
    headers, host = request.headers, request.headers.get("Host", "")
    name, _, port = host.partition(":")
    if name not in ("127.0.0.1", "localhost") or not (port or "80").isdecimal():
        return Reply(403, b"Use 127.0.0.1 or localhost.")
    same_site = headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
    by_link = headers.get("Sec-Fetch-Mode") == "navigate" and request.method == "GET"
    if headers.get("Origin", f"http://{host}") != f"http://{host}" or not (same_site or by_link):
        return Reply(403, b"Requests from other sites are refused.")
    return None


def _check_token(request: Request, token: str | None) -> Reply | None:
    """Take the token from a cookie or from `Authorization`. A link's `?token=` sets the cookie."""
    if not token:
        return None

    def is_token(given: str) -> bool:
        return secrets.compare_digest(given.encode(errors="replace"), token.encode())

    # Cookies are not kept apart by port, so that several servers need a name each.
    cookie = f"wiremill-token-{request.headers['Host'].partition(':')[2]}"
    if request.method == "GET" and is_token(request.query_params.get("token", "")):
        target = request.url.remove_query_params("token").replace(path=quote(request.url.path))
        redirect = Reply(303, extra={"Location": str(target)})
        redirect.set_cookie(cookie, token, httponly=True, samesite="lax")
        return redirect
    in_header = request.headers.get("Authorization", "").removeprefix("token ")
    if is_token(request.cookies.get(cookie, "")) or is_token(in_header):
        return None
    return Reply(403, b"First open the link that the command printed, which has the token.")


def _check_body(request: Request) -> Reply | None:
    """Take only short JSON. A form cannot post that, and a script must name its origin to."""
    if request.method != "POST":
        return None
    length = request.headers.get("Content-Length", "")
    if not length.isdecimal() or int(length) > _LONGEST_BODY:
        return Reply(413, b"The request is too long, or does not say its length.")
    if request.headers.get("Content-Type", "").partition(";")[0].lower() != "application/json":
        return Reply(415, b"Send JSON.")
    return None


def _report_error(request: Request, error: Exception) -> Reply:
    return Reply(500, summarise(error).encode())
