"""A DAG run as its tasks see it, and the base of the operators."""

from __future__ import annotations

import socket
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

from airflow.sdk import BaseOperator, Context
from airflow.sdk.configuration import conf
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowRescheduleException,
    DownstreamTasksSkipped,
)

from wiremill.cluster_mgmt.cluster import Cluster
from wiremill.cluster_mgmt.scaled import load_cluster
from wiremill.engine.lease import Lease
from wiremill.engine.plan import Plan
from wiremill.engine.stage import WORK
from wiremill.engine.workers.batch import Ticket
from wiremill.errors import WiremillError, summarise
from wiremill.operators.alerts import Event, alert, can_alert
from wiremill.service.client import ERROR_KEY, FIRST_TASK, RunId

TICKET_KEY = "ticket"


class PassingError(Exception):
    """A failure with a message for the user, that a retry may mend."""


class StoppedError(Exception):
    """Airflow has ended the task, as when a run is cancelled. That is no cause of a failure."""


def service_url() -> str:
    return conf.get("api", "base_url", fallback="") or "http://127.0.0.1:8080"


@dataclass(frozen=True)
class Run:
    """A run's plan, lease, machines and alerts, from the ticket that its first task left."""

    ticket: Ticket

    @classmethod
    def of(cls, context: Context) -> Run:
        return cls(Ticket(**context["ti"].xcom_pull(FIRST_TASK, key=TICKET_KEY)))

    @cached_property
    def plan(self) -> Plan:
        return self.ticket.plan()

    @cached_property
    def cluster(self) -> Cluster:
        return load_cluster()

    @property
    def lease(self) -> Lease:
        return self.ticket.lease()

    def limit_passed(self) -> str | None:
        limits = self.ticket.spec.get("limits", {})
        hours, machine_hours = limits.get("hours"), limits.get("machine_hours")
        if hours and time.time() > self.ticket.details["started"] + hours * 3600:
            return f"the run passed its limit of {hours:g} hours"
        if machine_hours and self.cluster.machine_hours(self.ticket.owner) > machine_hours:
            return f"the run passed its limit of {machine_hours:g} machine-hours"
        return None

    def check_may_go_on(self) -> None:
        if not self.lease.held() and self.ticket.folder.record() is None:
            raise WiremillError(
                f"the worker {socket.gethostname()} cannot see {self.ticket.folder.store}; "
                "a cluster needs a bucket or a shared file system"
            )
        self.lease.require()
        if reason := self.limit_passed():
            raise WiremillError(reason)

    def tell(self, event: Event, text: str, link: str | None = None, **facts: Any) -> None:
        run, output = RunId.of(self.ticket.owner), self.ticket.folder.store
        link = link or run.link(service_url())
        alert(run, event, f"{output}: {text}", link, output=output.url, **facts)

    def tell_failure(self, error: str, link: str | None = None, *, last_word: bool = False) -> None:
        """Alert once for the run, however many of its batches fail."""
        if not can_alert():  # then leave it to the last task
            return
        store = self.ticket.folder.store / WORK / "alerts" / str(self.ticket.details["started"])
        first = last_word
        with suppress(Exception):  # without storage, leave it to the last task
            if self.ticket.folder.record():
                claim = Lease(store, uuid.uuid4().hex, patience=float("inf"))
                first = not (claim.rivals() or claim.take())
        if first:
            self.tell("failed", f"failed: {error}", link, error=error)


class WiremillOperator(BaseOperator):
    """An operator that leaves its error for the command line, and retries no `WiremillError`."""

    def run_id(self, context: Context) -> RunId:
        return RunId(self.dag_id, context["run_id"])

    def work(self, context: Context) -> Any:
        raise NotImplementedError

    def failed(self, context: Context, message: str) -> None:
        """Report a failure, once no retry is left."""
        Run.of(context).tell_failure(message, context["ti"].log_url)

    def execute(self, context: Context) -> Any:
        try:
            return self.work(context)
        except (AirflowRescheduleException, DownstreamTasksSkipped, StoppedError):
            raise
        except Exception as error:
            task, lasting = context["ti"], isinstance(error, WiremillError)
            message = str(error) if isinstance(error, PassingError) else summarise(error)
            task.xcom_push(ERROR_KEY, message)
            if lasting or task.try_number > task.max_tries:
                self.failed(context, message)
            if lasting:
                raise AirflowFailException(message) from None
            raise


RETRIES = {
    "retries": 3,
    "retry_delay": timedelta(seconds=3),
    "retry_exponential_backoff": 2.0,
    "max_retry_delay": timedelta(seconds=15),
}
