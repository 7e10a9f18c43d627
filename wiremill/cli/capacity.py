"""Whether a plan fits the machines and the file system that it is meant for."""

import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from wiremill.cluster_mgmt.settings import ClusterSettings
from wiremill.engine.plan import Plan
from wiremill.engine.workers.pool import JOB_OVERHEAD
from wiremill.service.login_node import checked_cluster, queues_of, require_queues
from wiremill.units import size
from wiremill.volumes.shared_disks import is_shared

_USUAL_QUOTA = 1_000_000  # files, for one user of a cluster


def cluster_for(plan: Plan, file: Path) -> ClusterSettings:
    cluster = checked_cluster(file)
    require_queues(cluster, queues_of(plan))
    return cluster


def memory_notes(plan: Plan, cluster: ClusterSettings | None) -> Iterator[str]:
    for stage in plan.stages:
        waves = stage.waves()
        if not cluster and max(wave.memory for wave in waves) > psutil.virtual_memory().total:
            yield f"A task of {stage.name} needs more memory than this machine has."
        for group in cluster.groups if cluster else ():
            needs = [wave.memory for wave in waves if stage.slots[wave.name] in group.queues]
            need = max(needs, default=0) + JOB_OVERHEAD
            if needs and group.memory_gb and need > group.memory_gb * 2**30:
                yield f"A task of {stage.name} needs {size(need)}, more than a job of {group.name}."


def file_notes(plan: Plan, on_cluster: bool) -> Iterator[str]:
    """A layer keeps each scale's files in one folder, and Lustre's may end at ten million."""
    if (output := plan.folder.store.path) is None or not (on_cluster or is_shared(output)):
        return
    lasting = sum(stage.count_files() for stage in plan.stages)
    writes = (sum(w.count * w.writes for w in stage.waves()) for stage in plan.stages)
    scratch = max(writes, default=0)
    files = round(lasting + scratch)
    disk = os.statvfs(next(path for path in (output, *output.parents) if path.exists()))
    advice = (
        "larger `chunk_size`s make fewer"
        if plan.folder.store.sharded
        else "`storage: {sharded: true}` in a new `output` makes far fewer"
    )
    if disk.f_files and files > disk.f_favail:
        yield f"The run makes about {files:,} files, and {disk.f_favail:,} are free; {advice}."
    elif files > _USUAL_QUOTA:
        yield f"The run makes about {files:,} files, which may pass your quota; {advice}."
