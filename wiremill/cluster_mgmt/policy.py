"""How many machines, and which to let go."""

import math
from collections.abc import Collection, Sequence

from wiremill.cluster_mgmt.group import Machine
from wiremill.cluster_mgmt.settings import GroupSettings

MAX_BATCHES = 1024  # Airflow's max_map_length
_BATCHES_PER_MACHINE = 4  # so that a slow or lost machine holds up little
_BATCH_SECONDS = 3600  # so that preemptions do not use up a batch's retries


def machines_for(tasks: int, seconds: float, group: GroupSettings) -> int:
    """The machines to do all `tasks`, of `seconds` each, at once; fewer if that is brief work."""
    rounds = math.ceil(tasks / group.cores)
    worthwhile = rounds * seconds / (60 * group.min_minutes) if group.min_minutes else rounds
    return min(rounds, max(int(worthwhile), 1), group.max_machines, MAX_BATCHES)


def grace_seconds(group: GroupSettings) -> float:
    """How long machines are kept through narrower waves. A SLURM job may take hours to get back."""
    return 60 * group.min_minutes if group.backend == "slurm" else 0


def batch_count(tasks: int, seconds: float, machines: int, cores: int = 1) -> int:
    """A wave's batches: several for each machine and none very long, but each fills its cores."""
    rounds = math.ceil(tasks / cores)
    spread = 1 if machines == 1 else _BATCHES_PER_MACHINE * machines
    return min(max(spread, math.ceil(rounds * seconds / _BATCH_SECONDS)), rounds, MAX_BATCHES)


def spare(machines: Sequence[Machine], size: int, busy: Collection[str]) -> list[str]:
    """The machines to remove on the way down to `size`: no busy one, and unbooted ones first."""
    idle = sorted((m for m in machines if m.name not in busy), key=lambda m: m.running)
    return [machine.name for machine in idle[: max(len(machines) - size, 0)]]


def charged(machines: Sequence[Machine]) -> int:
    """How many machines cost something: those that run or boot."""
    return sum(m.running or not (m.shortage or m.queued) for m in machines)


def is_awaited(machines: Sequence[Machine], busy: Collection[str]) -> bool:
    """Whether a group is worth waiting for: one machine works, or all wait their turn."""
    in_line = any(m.queued for m in machines) and not any(m.running for m in machines)
    return in_line or any(m.name in busy for m in machines)
