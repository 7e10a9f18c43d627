"""The sender's end of the routes."""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, urlsplit

import httpx

from wiremill.errors import WiremillError, note
from wiremill.upload.protocol import MAX_LIST_BYTES, PREFIX, Status, UnavailableError, check_bytes

_PIECE = 1 << 20  # bytes; httpx copies what is left of a piece after each partial send
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class ShutOutError(Exception):
    """The service takes nothing from this sender."""


class Connection:
    """The client of a service's upload routes.

    It raises UnavailableError for what may pass, and WiremillError if one thing is refused.
    """

    def __init__(self, url: str, token: str) -> None:
        try:
            parts = urlsplit(url)
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound or "@" in url or parts.query:
            raise WiremillError(
                "the service's address must be http(s)://HOST[:PORT], with no login"
            )
        self.url, local = url.rstrip("/"), parts.hostname in _LOOPBACK
        if parts.scheme == "http" and not local:
            note(f"{self.url} is not encrypted, so the network can read the token and the tiles")
        self._http = httpx.Client(
            base_url=self.url + PREFIX,
            headers={"Authorization": f"Bearer {token}"},
            timeout=httpx.Timeout(300, connect=10),
            trust_env=not local,
        )

    def close(self) -> None:
        self._http.close()

    def greet(self) -> None:
        if "version" not in (self._request("GET", "/") or ()):
            raise ShutOutError(f"{self.url} is not a wiremill service that takes uploads")

    def tiles(self, z: int) -> set[str]:
        return set(self._request("GET", f"/sections/{z}/tiles"))

    def put_tile(self, z: int, sha256: str, name: str, data: bytes) -> None:
        self._request("PUT", f"/sections/{z}/tiles/{sha256}/{quote(name, '')}", data)

    def status(self, z: int, take: str) -> Status | None:
        record = self._request("GET", f"/sections/{z}/takes/{take}")
        return record and Status.of(record)

    def put_take(self, z: int, take: str, record: Mapping[str, Any]) -> Status:
        check_bytes(len(body := json.dumps(record).encode()), MAX_LIST_BYTES, "its list")
        return Status.of(self._request("PUT", f"/sections/{z}/takes/{take}", body))

    def _request(self, method: str, path: str, body: bytes = b"") -> Any:
        """The answer's JSON. None if it has none, or if what is asked for is not there."""
        pieces = (body[start : start + _PIECE] for start in range(0, len(body), _PIECE))
        headers = {"Content-Length": str(len(body))}
        try:
            response = self._http.request(method, path, content=pieces, headers=headers)
        except httpx.TransportError as error:
            raise UnavailableError(f"cannot reach {self.url}: {error}") from None
        try:
            answer = response.json()
        except ValueError:
            answer = None
        if response.is_success:
            return answer
        if (code := response.status_code) == 404 and method == "GET":
            return None
        detail = answer.get("detail") if isinstance(answer, dict) else None
        problem = detail or f"it answered {code} {response.reason_phrase}"
        if code in (413, 422):
            raise WiremillError(f"the service refused it: {problem}")
        if code in (400, 408, 429) or response.is_server_error:
            raise UnavailableError(f"{self.url}: {problem}")
        raise ShutOutError(f"{self.url}: {problem}")
