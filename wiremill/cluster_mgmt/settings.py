"""The cluster file, which `WIREMILL_CLUSTER` names."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Count, Length, Location, Settings
from wiremill.engine.stage import Resource


class GroupSettings(Settings):
    """Machines of one kind, whose workers listen on `queues`."""

    backend: Literal["gce", "local"]
    """A Compute Engine managed instance group, or worker processes on the manager's machine."""
    name: Annotated[str, Field(pattern=r"^[a-z][-a-z0-9]*$")]
    """The group's name."""
    queues: Annotated[tuple[Resource, ...], Field(min_length=1)]
    """Which of `cpu`, `gpu` and `highmem` it serves."""
    max_machines: Count
    """The most machines, for all runs together."""
    cores: Count = 1
    """The tasks that one machine runs at once."""
    min_minutes: Annotated[float, Field(ge=0)] = 2
    """A machine is started only for at least this much estimated work, as booting takes time."""
    boot_minutes: Length = 30
    """A run fails if no machine of the group has been at work for this long."""
    project: str | None = None
    """For `gce`: the project."""
    zone: str | None = None
    """For `gce`: the zone."""
    endpoint: str | None = None
    """For `gce`: another address for the API. Plain http on loopback gets no credentials."""

    @model_validator(mode="after")
    def _located(self) -> Self:
        if self.backend == "gce" and not (self.project and self.zone):
            raise ValueError("a gce group needs project and zone")
        return self


class ClusterSettings(Settings):
    """A queue that no group serves is left to workers that you start yourself."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    state: Location
    """A folder or bucket path that the manager and all workers can write."""
    groups: list[GroupSettings]
    """The instance groups."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        queues = [queue for group in self.groups for queue in group.queues]
        names = [group.name for group in self.groups]
        if len(set(queues)) < len(queues) or len(set(names)) < len(names):
            raise ValueError("each queue and each name may belong to one group only")
        return self
