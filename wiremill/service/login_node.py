"""The embedded service on a SLURM cluster's login node. It lives in the cluster file's `state`."""

import fcntl
import os
import sys
from collections.abc import Mapping
from pathlib import Path

from wiremill.cluster_mgmt.accounts import ACCOUNTS
from wiremill.cluster_mgmt.settings import ClusterSettings, read_cluster_file
from wiremill.cluster_mgmt.slurm import SlurmGroup
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import live_claims
from wiremill.engine.plan import Plan
from wiremill.engine.private import private_folder, write_private
from wiremill.engine.stage import Resource
from wiremill.errors import WiremillError
from wiremill.service.home import Home
from wiremill.volumes.store import Store


def groups_of(cluster: ClusterSettings) -> dict[str, SlurmGroup]:
    return {group.name: SlurmGroup(group, Store(cluster.state)) for group in cluster.groups}


def checked_cluster(file: Path) -> ClusterSettings:
    """A cluster file's settings, once SLURM has said that it would take such jobs."""
    cluster = read_cluster_file(file)
    if not cluster.groups or any(group.backend != "slurm" for group in cluster.groups):
        raise WiremillError(
            f"--cluster takes slurm groups only; others in {file} need a server of their own, "
            "with WIREMILL_CLUSTER"
        )
    if odd := set(cluster.state) & set("%?"):  # Airflow's settings and SLURM read these as syntax
        raise WiremillError(
            f"{Store(cluster.state)} has a {min(odd)} in its path; give {file} another `state`"
        )
    Store(cluster.state).check_writable()
    for group in groups_of(cluster).values():
        group.check()
    return cluster


def queues_of(plan: Plan) -> dict[Resource, str]:
    """The queues that a plan needs, each with the name of a stage that needs it."""
    return {stage.slots[wave.name]: stage.name for stage in plan.stages for wave in stage.waves()}


def require_queues(cluster: ClusterSettings, needed: Mapping[Resource, str]) -> None:
    """Refuse a queue that no group serves, as its batches would wait for ever."""
    for queue, stage in needed.items():
        if not any(queue in group.queues for group in cluster.groups):
            raise WiremillError(
                f"{stage} needs the queue {queue}; add that to a group's `queues` in the cluster "
                "file"
            )


def require_own_queues(needed: Mapping[Resource, str]) -> None:
    """In a task of a login node's service, refuse a queue that none of its groups serves."""
    if (home := Home.of_service()).has_cluster:
        require_queues(read_cluster_file(home.cluster_file), needed)


def home_for(cluster: ClusterSettings) -> Home:
    """A cluster's service folder. It gets a copy of the settings, so no edit can strand a job."""
    home = Home(private_folder(Path(str(Store(cluster.state)), "service")))
    with home.start_lock.open("a") as starting:
        try:
            fcntl.flock(starting, fcntl.LOCK_EX)
        except OSError as error:
            raise WiremillError(
                f"files in {home.path} cannot be locked ({error.strerror}); put the cluster "
                "file's `state` on another file system, such as your home folder's"
            ) from None
        home.check_not_elsewhere()
        if home.service() is None:
            write_private(home.cluster_file, cluster.model_dump_json(indent=2))
        elif read_cluster_file(home.cluster_file) != cluster:
            raise WiremillError(
                f"the service in {home.path} is at work with other settings; wait for its runs, "
                "or give the cluster file another `state`"
            )
    return home


def clear_away(home: Home) -> None:
    """End all jobs, and forget the runs that held them. For a service that starts or stops."""
    cluster = read_cluster_file(home.cluster_file)
    home.queue.clear()
    for name in (ACCOUNTS, "busy"):
        Store(cluster.state).delete(name)
    for name, group in groups_of(cluster).items():
        try:
            group.resize(0)
        except WiremillError as error:
            print(f"The jobs of {name} will end by themselves: {error}", file=sys.stderr)


def describe_jobs(folder: RunFolder) -> str:
    """The SLURM jobs of the service that runs `folder`, in one line; empty if there are none."""
    homes = [Home(Path(claim["home"])) for claim in live_claims(folder.leases) if "home" in claim]
    if not (homes and os.access(homes[0].cluster_file, os.R_OK)):  # as for a colleague
        return ""
    groups = groups_of(read_cluster_file(homes[0].cluster_file))
    parts = (f"{name}: {jobs}" for name, group in groups.items() if (jobs := group.describe()))
    return "; ".join(parts)
