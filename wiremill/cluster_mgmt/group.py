"""What the scaling policy needs of an instance group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from wiremill.errors import WiremillError


class ShortageError(WiremillError):
    """The provider will not give more machines: a quota is used up, or the zone has none left."""


@dataclass(frozen=True)
class Machine:
    """`shortage` is the provider's reason for not having created it."""

    name: str
    running: bool
    shortage: str | None = None


class Group(Protocol):
    def machines(self) -> list[Machine]:
        """Those that run or are meant to, without the ones on their way out."""

    def resize(self, size: int) -> None:
        """Grow to `size`, or stop everything. Other shrinking goes through `remove`."""

    def remove(self, names: Sequence[str]) -> None: ...
