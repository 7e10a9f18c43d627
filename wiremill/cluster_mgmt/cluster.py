"""The cluster as runs see it. The default is a fixed pool, which nothing scales."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wiremill.cluster_mgmt import policy
from wiremill.engine.stage import Resource


@dataclass(frozen=True)
class Demand:
    """A wave that is ready: `left` of its `tasks` are to do, at about `seconds` each."""

    stage: str
    resource: Resource
    tasks: int
    left: int
    seconds: float


class Cluster:
    """`pool_size` workers on each queue, that someone else starts and stops."""

    def __init__(self, pool_size: int = 1) -> None:
        self.pool_size = pool_size

    def acquire(self, run: str, demand: Demand, details: dict[str, Any]) -> list[range]:
        """Have machines for `demand`, in place of what `run` had. Returns the wave's batches."""
        return policy.batches(demand.tasks, self.pool_size) if demand.left else []

    def release(self, run: str, stage: str | None = None, keep: Resource | None = None) -> None:
        """Give up the machines that `stage` acquired, or any; but not those that serve `keep`."""

    def forget(self, run: str) -> None:
        """Give up everything, and close the run's account."""

    def machine_hours(self, run: str) -> float:
        return 0.0

    def runs(self) -> dict[str, dict[str, Any]]:
        """The `details` of each run with an open account."""
        return {}

    def reconcile(self) -> None:
        """Bring each group to the size that the runs hold."""

    def starved(self, name: str) -> str | None:
        """Why a group has been given none of the machines that it asked for, if so."""
        return None

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Keep this machine from being scaled away while the block runs."""
        yield


def load_cluster() -> Cluster:
    pool_size = max(int(os.environ.get("WIREMILL_POOL_SIZE") or 1), 1)
    if not (name := os.environ.get("WIREMILL_CLUSTER")):
        return Cluster(pool_size)
    from wiremill.cluster_mgmt.scaled import ScaledCluster

    return ScaledCluster.from_file(Path(name), pool_size)
