"""What the sender and the service agree on: names, limits, statuses and errors."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

from wiremill.engine.tokens import token_in
from wiremill.errors import WiremillError

PREFIX = "/wiremill/upload"
TOKEN, SPEC = "WIREMILL_UPLOAD_TOKEN", "WIREMILL_UPLOAD_SPEC"
MAX_TILE_BYTES, MAX_TILE_PIXELS = 1 << 30, 1 << 28
MAX_LIST_BYTES, MAX_TILES = 1 << 27, 100_000
MAX_Z = 999_999_999
_MAX_NAME_BYTES = 200


@dataclass(frozen=True)
class Status:
    """The state of a take that the service has. With `error`, the check could not be made.

    `problems` are the check's findings, `residual` the stitching's median in pixels, and `notes`
    whatever else the sender should know.
    """

    state: Literal["checking", "passed", "failed", "error", "replaced"]
    problems: list[str] = field(default_factory=list)
    residual: float | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Self:
        """A status from its JSON. Keys that a later release adds are left out."""
        return cls(*(record[key.name] for key in fields(cls)))


class TooLargeError(WiremillError):
    """A tile or a list passes one of the limits."""


class ChecksumError(WiremillError):
    """A tile was damaged on the way, and is worth sending again."""


class UnavailableError(Exception):
    """The fault is with the service or the network. The same request may succeed later."""


def read_token() -> str:
    if not (token := token_in(TOKEN)):
        raise WiremillError(f"{TOKEN} is not set")
    return token


def check_name(name: str) -> None:
    """A tile's name is that of a file, with no folder."""
    odd = re.search(r"^\.|[/\\\x00-\x1f\x7f-\x9f\ud800-\udfff]", name)
    if odd or not 0 < len(name.encode()) <= _MAX_NAME_BYTES:
        raise WiremillError(
            f"a tile cannot be named {name!r:.80}: a name has at most {_MAX_NAME_BYTES} bytes, "
            "no slash or control character, and no point at its start"
        )


def check_bytes(count: int, most: int, name: str) -> None:
    if count > most:
        raise TooLargeError(f"{name} has over {most:,} bytes, which is the limit")


def check_z(z: int) -> None:
    if not 0 <= z <= MAX_Z:
        raise WiremillError(f"a section's number must be from 0 to {MAX_Z:,}, not {z}")
