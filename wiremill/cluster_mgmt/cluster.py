"""The cluster as runs see it. The default is a fixed pool, which nothing scales."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from wiremill.cluster_mgmt import policy
from wiremill.engine.stage import Resource


@dataclass(frozen=True)
class Demand:
    """A wave that is ready, with `tasks` left of about `seconds` each."""

    stage: str
    resource: Resource
    tasks: int
    seconds: float


class Cluster:
    """`pool_size` workers on each queue, that someone else starts and stops."""

    def __init__(self, pool_size: int = 1) -> None:
        self.pool_size = pool_size

    def acquire(self, run: str, demand: Demand) -> int:
        """Have machines for `demand`, in place of what `run` had. Returns the number of batches."""
        return policy.batch_count(demand.tasks, demand.seconds, self.pool_size)

    def trim(self, run: str, batches: int) -> None:
        """Hold no more machines than the wave has `batches` left."""

    def release(self, run: str, stage: str | None = None, keep: Resource | None = None) -> None:
        """Give up the machines that `stage` acquired, or any; but not those that serve `keep`."""

    def forget(self, run: str) -> None:
        """Give up everything, and close the run's account."""

    def machine_hours(self, run: str) -> float:
        return 0.0

    def runs(self) -> list[str]:
        """The runs that have an open account."""
        return []

    def reconcile(self) -> None:
        """Bring each group to the size that the runs hold."""

    def stalled(self, run: str) -> str | None:
        """Why the machines that `run` waits for will never work for it, if so."""
        return None

    def busy(self) -> AbstractContextManager[None]:
        """Keep this machine from being scaled away while the block runs."""
        return nullcontext()
