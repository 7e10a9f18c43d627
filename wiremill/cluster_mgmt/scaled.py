"""A cluster of instance groups, shared among runs."""

import logging
import os
import random
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from wiremill.cluster_mgmt import policy
from wiremill.cluster_mgmt.accounts import Account, Accounts
from wiremill.cluster_mgmt.cluster import Cluster, Demand
from wiremill.cluster_mgmt.group import Group, ShortageError
from wiremill.cluster_mgmt.settings import ClusterSettings, GroupSettings
from wiremill.engine.lease import Lease, identify
from wiremill.engine.settings import read_mapping, validate
from wiremill.engine.stage import Resource
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

log = logging.getLogger(__name__)
_LEASE_SECONDS = 60


class ScaledCluster(Cluster):
    """A group's size is the sum of what runs hold of it, within its limit.

    Accounts change, and groups are resized, under one lock. A group shrinks by removing idle
    machines by name, so the end of one run never takes a worker from another.
    """

    def __init__(self, settings: ClusterSettings, pool_size: int = 1) -> None:
        super().__init__(pool_size)
        self.state = Store(settings.state)
        self.groups = {group.name: group for group in settings.groups}

    @classmethod
    def from_file(cls, path: Path, pool_size: int = 1) -> Self:
        try:
            settings = validate(ClusterSettings, read_mapping(path), path.absolute().parent)
        except WiremillError as error:
            raise WiremillError(f"the cluster file {path}: {error}") from None
        return cls(settings, pool_size)

    def group(self, name: str) -> Group:
        if self.groups[name].backend == "local":
            from wiremill.cluster_mgmt.local import LocalGroup

            return LocalGroup(self.groups[name], self.state)
        from wiremill.cluster_mgmt.gce import GceGroup

        return GceGroup(self.groups[name])

    def acquire(self, run: str, demand: Demand, details: dict[str, Any]) -> list[range]:
        if not demand.left:
            return []
        group = self._serving(demand.resource)
        with self._accounts() as accounts:
            account = accounts.runs.setdefault(run, Account(details, time.time()))
            before = account.group
            account.stage, account.group = demand.stage, group.name if group else None
            account.wanted = policy.machines_for(demand.left, demand.seconds, group) if group else 0
            self._apply(accounts, before, account.group)
        if group is None:
            return super().acquire(run, demand, details)
        if reason := self.starved(group.name):
            raise ShortageError(reason)
        return policy.batches(demand.tasks, account.wanted, group.cores)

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

    def runs(self) -> dict[str, dict[str, Any]]:
        accounts = Accounts.read(self.state).runs
        return {
            run: {"group": a.group if a.wanted else None, **a.details}
            for run, a in accounts.items()
        }

    def reconcile(self) -> None:
        with self._accounts() as accounts:
            self._apply(accounts, *self.groups)

    def starved(self, name: str) -> str | None:
        machines = self.group(name).machines()
        if machines and all(m.shortage and not m.running for m in machines):
            return f"instance group {name} can get no machine: {machines[0].shortage}"
        return None

    @contextmanager
    def busy(self) -> Iterator[None]:
        machine = os.environ.get("WIREMILL_MACHINE") or socket.gethostname().partition(".")[0]
        mark = Lease(self.state / "busy", uuid.uuid4().hex, identify(), {"machine": machine})
        mark.write()
        try:
            with mark.renewed():
                yield
        finally:
            mark.release()

    def _serving(self, resource: Resource) -> GroupSettings | None:
        return next((group for group in self.groups.values() if resource in group.queues), None)

    @contextmanager
    def _accounts(self) -> Iterator[Accounts]:
        lock = Lease(self.state / "lock", uuid.uuid4().hex, identify(), patience=_LEASE_SECONDS)
        while lock.take():
            time.sleep(random.uniform(0.05, 0.5))
        try:
            with lock.renewed():
                yield Accounts.read(self.state)
        finally:
            lock.release()

    def _apply(self, accounts: Accounts, *names: str | None) -> None:
        """Record first, so that the watchdog can finish the job. One bad group stops no other."""
        limits = {name: group.max_machines for name, group in self.groups.items()}
        sizes, errors = accounts.settle(limits, time.time()), []
        accounts.write(self.state)
        for name in (name for name in self.groups if name in names):
            try:
                self._resize(self.group(name), sizes[name])
            except WiremillError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def _resize(self, group: Group, size: int) -> None:
        machines = group.machines()
        if size == 0:
            group.resize(0)
        elif size < len(machines):
            busy = {mark["machine"] for mark in Lease(self.state / "busy", "").rivals()}
            group.remove(policy.spare(machines, size, busy))
        elif size > len(machines):
            self._grow(group, len(machines), size)

    def _grow(self, group: Group, present: int, size: int) -> None:
        """Under a quota, settle for fewer machines; only none at all is an error."""
        while size > present:
            try:
                group.resize(size)
                return
            except ShortageError as error:
                if size == 1:
                    raise
                size = (present + size) // 2
                log.warning("%s; going on with %d machines", error, size)
