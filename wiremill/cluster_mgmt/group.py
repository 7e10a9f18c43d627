"""What the scaling policy needs of an instance group."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from wiremill.errors import WiremillError

# What Airflow adds to the environment of a task, which would mislead a worker started from one.
_TASK_VARIABLE = re.compile(r"^_AIRFLOW|^AIRFLOW_CTX_|^AIRFLOW__.*SQL_ALCHEMY_CONN")


class ShortageError(WiremillError):
    """The provider will not give more machines: a quota is used up, or the zone has none left."""


class UnreachableError(WiremillError):
    """The provider does not answer for now. The watchdog asks again."""


@dataclass(frozen=True)
class Machine:
    """An instance, a SLURM job or a local worker.

    `shortage` is the provider's reason for not having created it. One that is `queued` waits its
    turn, for however long, and costs nothing.
    """

    name: str
    running: bool
    shortage: str | None = None
    queued: bool = False


class Group(Protocol):
    def machines(self) -> list[Machine]:
        """The machines that run or are meant to, without the ones on their way out."""

    def refusal(self) -> WiremillError | None:
        """Why the group cannot grow, where its machines do not tell. A shortage may pass."""
        return None

    def resize(self, size: int) -> None:
        """Grow to `size`, or stop everything. Other shrinking goes through `remove`."""

    def remove(self, names: Sequence[str]) -> None: ...


def worker_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not _TASK_VARIABLE.search(name)}
