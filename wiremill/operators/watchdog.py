"""Look after runs from outside, and keep machines from running for nobody."""

import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

from airflow.sdk import BaseOperator, Context

from wiremill.cluster_mgmt.cluster import Cluster
from wiremill.cluster_mgmt.scaled import load_cluster
from wiremill.engine.workers.batch import Ticket
from wiremill.errors import WiremillError, summarise
from wiremill.operators.run import TICKET_KEY, Run
from wiremill.service.client import ACTIVE, FIRST_TASK, WATCHDOG, Client, RunId
from wiremill.service.home import Home

_UNFINISHED = ["scheduled", "queued", "running", "up_for_retry", "up_for_reschedule"]
_LOGS_KEPT = 100


class Watchdog(BaseOperator):
    """Free idle machines, and renew leases and enforce limits while no batch is there to."""

    def execute(self, context: Context) -> None:
        cluster, task, errors = load_cluster(), context["ti"], list[str]()
        home = Home.of_service()

        def attempt(step: Callable[[], object]) -> None:
            """Take one step, whose fault must not keep the others from stopping machines."""
            try:
                step()
            except Exception as error:
                self.log.exception("A step failed")
                errors.append(summarise(error))

        def tend_live_runs() -> None:
            if (client := Client.configured() or Client.embedded(home)) is None:
                raise WiremillError("the watchdog needs WIREMILL_AIRFLOW_URL and its password")
            for run in client.running():
                attempt(partial(_tend, run, client, cluster, task))

        for owner in cluster.runs():
            attempt(partial(_forget_if_ended, owner, cluster, task))
        attempt(cluster.reconcile)
        attempt(tend_live_runs)
        if home.has_cluster:
            attempt(partial(_drop_old_logs, home))
        if errors:
            raise WiremillError("; ".join(errors))


def _forget_if_ended(owner: str, cluster: Cluster, task: Any) -> None:
    run = RunId.of(owner)
    if not task.get_dr_count(run.dag, run_ids=[run.run], states=list(ACTIVE)):
        cluster.forget(owner)


def _drop_old_logs(home: Home) -> None:
    """Delete the watchdog's old logs. It writes one a minute, and users have a quota of files."""
    runs = (home.path / "logs" / f"dag_id={WATCHDOG}").iterdir()
    for folder in sorted(runs, key=lambda folder: folder.stat().st_mtime)[:-_LOGS_KEPT]:
        shutil.rmtree(folder, ignore_errors=True)


def _disowned(run: Run) -> str | None:
    """The reason to cancel a run that has lost its lease, if it has.

    Where the service is out of reach, `wiremill cancel` takes the lease away. A run that ends well
    writes its record before it lets go.
    """
    record = None if run.lease.held() else run.ticket.folder.record()
    lost = record and (record["run"], record["state"]) == (run.ticket.owner, "running")
    return "the run was cancelled" if lost else None


def _tend(name: RunId, client: Client, cluster: Cluster, task: Any) -> None:
    ticket = task.xcom_pull(FIRST_TASK, dag_id=name.dag, run_id=name.run, key=TICKET_KEY)
    if not ticket:  # not one of ours, or not yet planned
        return
    run = Run(Ticket(**ticket))
    run.lease.renew()
    if reason := _disowned(run) or run.limit_passed() or cluster.stalled(name.owner):
        client.cancel(name, reason)
    else:
        unfinished = task.get_ti_count(name.dag, run_ids=[name.run], states=_UNFINISHED)
        cluster.trim(name.owner, unfinished)
