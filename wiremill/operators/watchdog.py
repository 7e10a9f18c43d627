"""Look after runs from outside, and keep machines from running for nobody."""

from collections.abc import Callable
from functools import partial
from typing import Any

from airflow.sdk import BaseOperator, Context

from wiremill.cluster_mgmt.cluster import Cluster
from wiremill.cluster_mgmt.configured import load_cluster
from wiremill.engine.batch import Ticket
from wiremill.errors import WiremillError, summarise
from wiremill.operators.run import TICKET_KEY, Run
from wiremill.service.client import FIRST_TASK, Client, RunId

_UNFINISHED = ["scheduled", "queued", "running", "up_for_retry"]


class Watchdog(BaseOperator):
    """Batches renew a run's lease and enforce its limits. This does both while none is running."""

    def execute(self, context: Context) -> None:
        cluster, task, errors = load_cluster(), context["ti"], list[str]()

        def attempt(step: Callable[[], object]) -> None:
            """No fault in one step may keep the others from stopping machines."""
            try:
                step()
            except Exception as error:
                self.log.exception("A step failed")
                errors.append(summarise(error))

        def tend_live_runs() -> None:
            if (client := Client.configured()) is None:
                raise WiremillError("the watchdog needs WIREMILL_AIRFLOW_URL and its password")
            for run in client.running():
                attempt(partial(_tend, run, client, cluster, task))

        for owner in cluster.runs():
            attempt(partial(_forget_if_ended, owner, cluster, task))
        attempt(cluster.reconcile)
        attempt(tend_live_runs)
        if errors:
            raise WiremillError("; ".join(errors))


def _forget_if_ended(owner: str, cluster: Cluster, task: Any) -> None:
    run = RunId.of(owner)
    if not task.get_dr_count(run.dag, run_ids=[run.run], states=["queued", "running"]):
        cluster.forget(owner)


def _tend(name: RunId, client: Client, cluster: Cluster, task: Any) -> None:
    ticket = task.xcom_pull(FIRST_TASK, dag_id=name.dag, run_id=name.run, key=TICKET_KEY)
    if not ticket:  # not one of ours, or not yet planned
        return
    run = Run(Ticket(**ticket))
    run.lease.renew()
    if reason := run.limit_passed() or cluster.stalled(name.owner):
        client.cancel(name, reason)
    else:
        cluster.trim(
            name.owner, task.get_ti_count(name.dag, run_ids=[name.run], states=_UNFINISHED)
        )
