"""The routes that take tiles.

They share a process with Airflow's API, which also takes tasks' heartbeats. So the event loop only
passes bytes on. All else is done by a few threads of their own, mostly without Python's lock.
"""

import asyncio
import hashlib
import os
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import fastapi
from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import ValidationError
from starlette.requests import ClientDisconnect

from wiremill.engine.tokens import is_token
from wiremill.errors import WiremillError
from wiremill.upload import protocol
from wiremill.upload.inbox import Inbox, read_stitching_spec
from wiremill.upload.protocol import ChecksumError, Status, TooLargeError, UnavailableError
from wiremill.upload.section_versions import Take

# Starts the DAGs for a spec's path, given whether a check is due, and returns what hinders them.
Starter = Callable[[Path, Inbox, bool], list[str]]
T = TypeVar("T")
Z = Annotated[int, fastapi.Path(ge=0, le=protocol.MAX_Z)]
Sha256 = Annotated[str, fastapi.Path(pattern="^[0-9a-f]{64}$")]
TakeId = Annotated[str, fastapi.Path(pattern="^[0-9a-z-]{1,64}$")]

_THREADS = ThreadPoolExecutor(4, "upload")
_PIECE = 1 << 21  # bytes that a thread gets at once
_STALLED = 120  # seconds without a byte
_STATUS = {TooLargeError: 413, ChecksumError: 400, UnavailableError: 503, WiremillError: 422}
_STATUS |= {OSError: 507, ClientDisconnect: 408, TimeoutError: 408}


def make_app(start: Starter) -> FastAPI:
    """The upload routes. None declares a body, as FastAPI would read that before the token."""
    app = FastAPI(openapi_url=None, dependencies=[Depends(_authorise)])
    for kind, code in _STATUS.items():
        app.add_exception_handler(kind, partial(_refusal, code))
    app.add_exception_handler(RequestValidationError, _malformed)
    app.add_exception_handler(ValidationError, _malformed)

    def status_of(z: int, take: str) -> Status:
        spec, inbox = _destination()
        if (status := inbox.status(z, take)) is None:
            raise HTTPException(404, f"section {z} has no take {take}")
        return replace(status, notes=status.notes + start(spec, inbox, status.state == "checking"))

    @app.get("/")
    async def greet() -> dict[str, int]:
        await _aside(_destination)
        return {"version": 1}

    @app.get("/sections/{z}/tiles")
    async def get_tiles(z: Z) -> list[str]:
        return await _aside(lambda: _destination()[1].tiles(z))

    @app.put("/sections/{z}/tiles/{sha256}/{name:path}", status_code=204)
    async def put_tile(z: Z, sha256: Sha256, name: str, request: Request) -> None:
        protocol.check_name(name)
        inbox = (await _aside(_destination))[1]
        draft, digest = await _aside(inbox.new_draft), hashlib.sha256()

        def append(chunks: list[bytes]) -> None:
            digest.update(piece := b"".join(chunks))
            with draft.open("ab") as file:
                file.write(piece)

        try:
            async for chunks in _pieces(request, protocol.MAX_TILE_BYTES, f"the tile {name}"):
                await _aside(append, chunks)
            if digest.hexdigest() != sha256:
                raise ChecksumError(f"the tile {name} arrived with another checksum than its own")
            await _aside(inbox.add_tile, z, sha256, name, draft)
        finally:
            await _aside(draft.unlink, True)

    @app.get("/sections/{z}/takes/{take}")
    async def get_take(z: Z, take: TakeId) -> Status:
        return await _aside(status_of, z, take)

    @app.put("/sections/{z}/takes/{take}")
    async def put_take(z: Z, take: TakeId, request: Request) -> Status:
        pieces = _pieces(request, protocol.MAX_LIST_BYTES, f"the list of section {z}")
        body = b"".join([chunk async for chunks in pieces for chunk in chunks])
        await _aside(lambda: _destination()[1].add_take(z, take, Take.model_validate_json(body)))
        return await _aside(status_of, z, take)

    return app


async def _authorise(request: Request) -> None:
    try:
        expected = f"Bearer {protocol.read_token()}"
    except WiremillError as error:
        raise HTTPException(403, f"uploads are off: where the service runs, {error}") from None
    if not is_token(request.headers.get("Authorization", ""), expected):
        problem = f"{protocol.TOKEN} is not the service's"
        raise HTTPException(401, problem, {"WWW-Authenticate": "Bearer"})


async def _aside(work: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(_THREADS, work, *arguments)


async def _pieces(request: Request, most: int, name: str) -> AsyncIterator[list[bytes]]:
    """A request's body in pieces. While the caller is busy with one, the sender is held back."""
    protocol.check_bytes(int(request.headers.get("Content-Length", 0)), most, name)
    stream, chunks, total, passed = request.stream(), list[bytes](), 0, 0
    while True:
        async with asyncio.timeout(_STALLED):
            chunk = await anext(stream, None)
        if chunk is None:
            break
        chunks.append(chunk)
        protocol.check_bytes(total := total + len(chunk), most, name)
        if total - passed >= _PIECE:
            yield chunks
            chunks, passed = [], total
    yield chunks


def _destination() -> tuple[Path, Inbox]:
    """The spec's path and its folder of tiles."""
    try:
        if not (path := Path(os.environ.get(protocol.SPEC, "")).expanduser()).is_absolute():
            raise WiremillError("it must be the absolute path of a spec")
        return path, _inbox_of(path, path.stat().st_mtime_ns)
    except (WiremillError, OSError) as error:
        raise UnavailableError(f"the service's {protocol.SPEC} is at fault: {error}") from None


@lru_cache(maxsize=1)
def _inbox_of(spec: Path, version: int) -> Inbox:
    return Inbox.of(read_stitching_spec(spec))


async def _refusal(code: int, request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": str(error) or "the request was not finished"}, code)


async def _malformed(request: Request, error: Any) -> JSONResponse:
    fault = error.errors()[0]
    place = ".".join(map(str, fault["loc"])) or "the body"
    return JSONResponse({"detail": f"{place}: {fault['msg']}"}, 422)
