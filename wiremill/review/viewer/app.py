"""What the web apps of the viewer and of proofreading share: headers, errors and their address."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from urllib.parse import quote

from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wiremill.errors import summarise

BYTES = "application/octet-stream"
_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}


def make_app(routes: Sequence[BaseRoute], statuses: Mapping[type[Exception], int]) -> Starlette:
    """An app that answers an error with its message, under the HTTP status of its class."""
    handlers = {kind: partial(_explain, status) for kind, status in statuses.items()}
    return Starlette(
        routes=routes,
        middleware=[Middleware(_FixedHeaders)],
        exception_handlers={**handlers, Exception: _explain_fault},
    )


def root_url(request: Request) -> str:
    """The URL of the app that has the request, with its last slash. Airflow's has a long path."""
    return f"{request.url.scheme}://{request.url.netloc}{quote(request.scope['root_path'])}/"


def _explain(status: int, request: Request, error: Exception) -> Response:
    return PlainTextResponse(str(error), status)


def _explain_fault(request: Request, error: Exception) -> Response:
    return PlainTextResponse(summarise(error), 500, _HEADERS)


@dataclass(frozen=True)
class _FixedHeaders:
    """Middleware that keeps browsers from guessing a file's type, or showing an outdated one."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await self.app(scope, receive, send_with_headers)
