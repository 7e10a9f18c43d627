"""How many machines, and which to let go."""

import math
from collections.abc import Collection, Sequence

from wiremill.cluster_mgmt.group import Machine
from wiremill.cluster_mgmt.settings import GroupSettings

MAX_BATCHES = 1024  # Airflow's max_map_length
_BATCHES_PER_MACHINE = 4  # so that a slow or lost machine holds up little


def machines_for(tasks: int, seconds: float, group: GroupSettings) -> int:
    """Enough for all `tasks`, of `seconds` each, at once; fewer if they would hardly be used."""
    rounds = math.ceil(tasks / group.cores)
    worthwhile = rounds * seconds / (60 * group.min_minutes) if group.min_minutes else rounds
    return min(rounds, max(int(worthwhile), 1), group.max_machines, MAX_BATCHES)


def batches(tasks: int, machines: int, cores: int = 1) -> list[range]:
    """Cut a wave into spans of even length, each of which can fill a machine's cores."""
    wanted = 1 if machines == 1 else _BATCHES_PER_MACHINE * machines
    count = min(wanted, math.ceil(tasks / cores), MAX_BATCHES)
    return [range(tasks * part // count, tasks * (part + 1) // count) for part in range(count)]


def spare(machines: Sequence[Machine], size: int, busy: Collection[str]) -> list[str]:
    """Which to remove on the way down to `size`: never a busy one, and unbooted ones first."""
    idle = sorted((m for m in machines if m.name not in busy), key=lambda m: m.running)
    return [machine.name for machine in idle[: max(len(machines) - size, 0)]]
