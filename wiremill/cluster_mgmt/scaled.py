"""A cluster of instance groups, shared among runs."""

import logging
import os
import random
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from wiremill.cluster_mgmt import policy
from wiremill.cluster_mgmt.accounts import ACCOUNTS, Account, Accounts
from wiremill.cluster_mgmt.busy import busy_machines, marked_busy
from wiremill.cluster_mgmt.cluster import Cluster, Demand
from wiremill.cluster_mgmt.group import Group, Machine, ShortageError, UnreachableError
from wiremill.cluster_mgmt.local import LocalGroup
from wiremill.cluster_mgmt.settings import ClusterSettings, GroupSettings, read_cluster_file
from wiremill.cluster_mgmt.slurm import SlurmGroup
from wiremill.engine.lease import Lease, identify
from wiremill.engine.settings import count_from_environment
from wiremill.engine.stage import Resource
from wiremill.errors import WiremillError
from wiremill.volumes.bucket import wait_to_change
from wiremill.volumes.store import Store

log = logging.getLogger(__name__)
_LEASE_SECONDS = 60
_SETTLING_SECONDS = 120


class ScaledCluster(Cluster):
    """A cluster in which a group's size is the sum of what runs hold of it, within its limit.

    Accounts change, and groups are resized, under one lock. A group shrinks by removing idle
    machines by name, so the end of one run never takes a worker from another.
    """

    def __init__(self, settings: ClusterSettings, pool_size: int = 1) -> None:
        super().__init__(pool_size)
        self.state = Store(settings.state)
        self.groups = {group.name: group for group in settings.groups}

    def group(self, name: str) -> Group:
        settings = self.groups[name]
        if settings.backend == "gce":
            from wiremill.cluster_mgmt.gce import GceGroup  # Google's client takes seconds

            return GceGroup(settings)
        return (SlurmGroup if settings.backend == "slurm" else LocalGroup)(settings, self.state)

    def acquire(self, run: str, demand: Demand) -> int:
        group, now = self._serving(demand.resource), time.time()
        with self._accounts() as accounts:
            account = accounts.runs.setdefault(run, Account(now))
            before = account.group
            account.stage, account.acquired, account.worked = demand.stage, now, now
            account.group = group.name if group else None
            if account.group != before:
                account.wanted = 0
            if group:
                machines = policy.machines_for(demand.tasks, demand.seconds, group)
                account.want(machines, now, policy.grace_seconds(group))
            self._apply(accounts, before, account.group)
        if group is None:
            return super().acquire(run, demand)
        if reason := self.stalled(run):
            raise ShortageError(reason)
        return policy.batch_count(demand.tasks, demand.seconds, account.wanted, group.cores)

    def trim(self, run: str, batches: int) -> None:
        with self._accounts() as accounts:
            account = accounts.runs.get(run)
            # Just after a wave is sized, its batches do not exist yet.
            settled = account and time.time() > account.acquired + _SETTLING_SECONDS
            if account and settled and 0 < batches < account.wanted:
                group = self.groups.get(account.group or "")
                account.want(batches, time.time(), policy.grace_seconds(group) if group else 0)
                self._apply(accounts, account.group)

    def release(self, run: str, stage: str | None = None, keep: Resource | None = None) -> None:
        with self._accounts() as accounts:
            account = accounts.runs.get(run)
            if account is None or stage not in (None, account.stage):
                return
            if keep is None or self._serving(keep) != self.groups.get(account.group or ""):
                account.wanted = 0
                self._apply(accounts, account.group)

    def forget(self, run: str) -> None:
        with self._accounts() as accounts:
            if account := accounts.runs.pop(run, None):
                self._apply(accounts, account.group)

    def machine_hours(self, run: str) -> float:
        account = Accounts.read(self.state).runs.get(run)
        return account.hours_at(time.time()) if account else 0.0

    def runs(self) -> list[str]:
        return list(Accounts.read(self.state).runs)

    def reconcile(self) -> None:
        with self._accounts() as accounts:
            self._apply(accounts, *self.groups)

    def stalled(self, run: str) -> str | None:
        account = Accounts.read(self.state).runs.get(run)
        if not (account and account.wanted and account.group in self.groups):
            return None
        name, group = account.group, self.group(account.group)
        try:
            machines = group.machines()
        except UnreachableError:
            return None
        minutes = self.groups[name].boot_minutes
        overdue = time.time() > account.worked + 60 * minutes
        refusal = None if machines else group.refusal()
        if refusal and (overdue or not isinstance(refusal, ShortageError)):
            return str(refusal)
        if machines and all(m.shortage and not m.running for m in machines):
            return f"instance group {name} can get no machine: {machines[0].shortage}"
        if overdue:
            return (
                f"no machine of {name} has worked for {minutes:g} minutes; see their start-up logs"
            )
        return None

    def busy(self) -> AbstractContextManager[None]:
        machine = os.environ.get("WIREMILL_MACHINE") or socket.gethostname().partition(".")[0]
        return marked_busy(self.state / "busy", machine)

    def _serving(self, resource: Resource) -> GroupSettings | None:
        return next((group for group in self.groups.values() if resource in group.queues), None)

    @contextmanager
    def _accounts(self) -> Iterator[Accounts]:
        """The accounts, under the cluster's lock. Only `_apply` writes them."""
        lock = Lease(self.state / "lock", uuid.uuid4().hex, identify(), patience=_LEASE_SECONDS)
        # Looking first keeps those who wait from being in each other's way with their claims.
        while lock.rivals() or lock.take():
            time.sleep(random.uniform(0.05, 0.5))
        try:
            with lock.renewed():
                yield Accounts.read(self.state)
        finally:
            wait_to_change((self.state / ACCOUNTS).url)  # the lock's next holder may write at once
            lock.release()

    def _apply(self, accounts: Accounts, *names: str | None) -> None:
        """Bring the named groups to the sizes in `accounts`. One bad group stops no other.

        The accounts are written first, so that the watchdog can finish the job.
        """
        accounts.settle(time.time())
        accounts.write(self.state)
        busy, errors = busy_machines(self.state / "busy"), []
        named = (name for name in self.groups if name in names)
        for name in sorted(named, key=lambda name: bool(accounts.holding(name))):  # stops first
            holders = accounts.holding(name)
            size = min(sum(account.wanted for account in holders), self.groups[name].max_machines)
            try:
                machines = self._resize(self.group(name), size, busy)
            except UnreachableError as error:
                log.warning("The watchdog will try again: %s", error)
                awaited = True
            except WiremillError as error:
                errors.append(error)
                continue
            else:
                accounts.share_out(name, policy.charged(machines))
                awaited = policy.is_awaited(machines, busy)
            for account in holders if awaited else ():
                account.worked = time.time()
        accounts.write(self.state)
        if errors:
            raise errors[0]

    def _resize(self, group: Group, size: int, busy: set[str]) -> list[Machine]:
        if size == 0:
            group.resize(0)
            return []
        machines = group.machines()
        if size == len(machines):
            return machines
        if size < len(machines):
            group.remove(policy.spare(machines, size, busy))
        else:
            self._grow(group, len(machines), size)
        return group.machines()

    def _grow(self, group: Group, present: int, size: int) -> None:
        """Grow to `size`, or under a quota to fewer machines; only none at all is an error."""
        while size > present:
            try:
                group.resize(size)
                return
            except ShortageError as error:
                if size == 1:
                    raise
                size = (present + size) // 2
                log.warning("%s; going on with %d machines", error, size)


def load_cluster() -> Cluster:
    """The cluster that the environment names."""
    pool_size = count_from_environment("WIREMILL_POOL_SIZE") or 1
    if not (name := os.environ.get("WIREMILL_CLUSTER")):
        return Cluster(pool_size)
    return ScaledCluster(read_cluster_file(Path(name)), pool_size)
