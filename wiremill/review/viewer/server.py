"""Serve a web app on loopback, to its own pages and to those who have its token."""

import re
import socket
from dataclasses import dataclass

import uvicorn
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from wiremill.engine.tokens import is_token


def listen(port: int) -> socket.socket:
    """A socket on loopback, where requests wait until `serve` takes them. Port 0 is any."""
    listener = socket.create_server(("127.0.0.1", port))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)  # or small replies wait 40 ms
    return listener


def serve(app: ASGIApp, listener: socket.socket, token: str | None) -> None:
    """Answer requests until interrupted."""
    config = uvicorn.Config(
        _Guard(app, token),
        access_log=False,  # it would show the token
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=1,
    )
    uvicorn.Server(config).run([listener])


@dataclass(frozen=True)
class _Guard:
    """Middleware that refuses requests from other sites, and any that lack the `token`."""

    app: ASGIApp
    token: str | None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        answer = _check_origin(request) or _check_token(request, self.token) or self.app
        await answer(scope, receive, send)


def _check_origin(request: Request) -> Response | None:
    """The refusal for a request from another site's page, which may only link here.

    Such a page could point a host name of its own at this machine, or send requests to this port.
    A form cannot post JSON, and a script that does must name its origin.
    """
    headers, writes = request.headers, request.method not in ("GET", "HEAD")
    if not re.fullmatch(r"(127\.0\.0\.1|localhost)(:[0-9]+)?", headers.get("Host", "")):
        return PlainTextResponse("Use 127.0.0.1 or localhost.", 403)
    origin = f"http://{headers['Host']}"
    from_this_site = headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
    by_link = headers.get("Sec-Fetch-Mode") == "navigate" and not writes
    if headers.get("Origin", origin) != origin or not (from_this_site or by_link):
        return PlainTextResponse("Requests from other sites are refused.", 403)
    if writes and headers.get("Content-Type", "").partition(";")[0].lower() != "application/json":
        return PlainTextResponse("Send JSON.", 415)
    return None


def _check_token(request: Request, token: str | None) -> Response | None:
    """The refusal for a request without the token, in a cookie or as `Authorization: token ...`.

    A link with `?token=` gets the cookie, and a redirect that keeps the token out of the address.
    """
    if token is None:
        return None
    port = request.headers["Host"].partition(":")[2]
    cookie = f"wiremill-token-{port}"  # browsers do not keep cookies apart by port
    if request.method == "GET" and is_token(request.query_params.get("token", ""), token):
        redirect = RedirectResponse(request.url.remove_query_params("token"), 303)
        redirect.set_cookie(cookie, token, httponly=True, samesite="lax")
        return redirect
    in_header = request.headers.get("Authorization", "").removeprefix("token ")
    if is_token(in_header, token) or is_token(request.cookies.get(cookie, ""), token):
        return None
    return PlainTextResponse(
        "First open the link that the command printed, which has the token.", 403
    )
