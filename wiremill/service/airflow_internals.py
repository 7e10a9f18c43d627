"""Everything that reaches below Airflow's public interface: its database, and its private parts.

This is the module to check against a new release of Airflow; a test keeps all others to the public
interface. Importing it takes seconds, so only Airflow's own processes do.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any
from uuid import UUID

from airflow.api.common.trigger_dag import trigger_dag
from airflow.executors.base_executor import BaseExecutor
from airflow.executors.workloads import ExecuteTask
from airflow.models import DagModel, DagRun, TaskInstance
from airflow.models.xcom import XComModel
from airflow.sdk import timezone
from airflow.sdk.configuration import conf as settings
from airflow.sdk.execution_time.supervisor import WatchedSubprocess
from airflow.utils.session import create_session
from airflow.utils.state import DagRunState, State, TaskInstanceState
from airflow.utils.types import DagRunTriggeredByType
from sqlalchemy import select, update
from sqlalchemy.exc import OperationalError

from wiremill.service.client import ACTIVE, FROM_COMMAND_LINE, RunId

_TOKEN_SECONDS = 365 * 86_400  # such a token can only start its own task, and only once
_QUEUED = TaskInstance.state == "queued"
_ACTIVE_TASKS = select(TaskInstance.id).where(TaskInstance.state.in_(ACTIVE))


def is_paused(dag: str) -> bool | None:
    """Whether a DAG is paused; None if Airflow has not loaded it."""
    with create_session() as session:
        return session.scalar(select(DagModel.is_paused).where(DagModel.dag_id == dag))


def start_run(run: RunId, conf: dict[str, Any]) -> None:
    trigger_dag(run.dag, run_id=run.run, conf=conf, triggered_by=DagRunTriggeredByType.REST_API)


def rival_confs(run: RunId) -> list[Mapping[str, Any]]:
    """The confs of the runs of `run`'s DAG that are active, or that have its name."""
    rival = DagRun.state.in_(ACTIVE) | (DagRun.run_id == run.run)
    with create_session() as session:
        confs = session.scalars(select(DagRun.conf).where(DagRun.dag_id == run.dag, rival))
        return [conf or {} for conf in confs]


def failing_since(dag: str) -> datetime | None:
    """When a DAG's last run ended, if the last two failed. One alone may be a restart's doing."""
    ended = DagRun.dag_id == dag, DagRun.state.in_(("success", "failed"))
    latest = select(DagRun.state, DagRun.end_date).where(*ended).order_by(DagRun.id.desc())
    with create_session() as session:
        runs = session.execute(latest.limit(2)).all()
    return runs[0].end_date if [run.state for run in runs] == ["failed"] * 2 else None


def read_xcom(run: RunId, task: str, key: str) -> Any:
    """What a task of `run` has left under `key`; None if nothing."""
    wanted = XComModel.get_many(run_id=run.run, key=key, task_ids=task, dag_ids=run.dag)
    with create_session() as session:
        entry = session.scalars(wanted).first()
        return XComModel.deserialize_value(entry) if entry else None


def has_active_runs(ignored_dags: Collection[str]) -> bool:
    active = DagRun.state.in_(ACTIVE), DagRun.dag_id.not_in(ignored_dags)
    with create_session() as session:
        return session.scalar(select(DagRun.id).where(*active).limit(1)) is not None


def fail_abandoned_runs() -> None:
    """Fail the runs that a stopped service left: their leases, or the commands that waited for
    them, have gone."""
    was_awaited = (DagRun.state == "queued") & DagRun.run_id.startswith(FROM_COMMAND_LINE)
    abandoned = select(DagRun).where((DagRun.state == "running") | was_awaited)
    with create_session() as session:
        for run in session.scalars(abandoned).all():
            for task in run.get_task_instances(session=session):
                if task.state is None:
                    task.state = TaskInstanceState.SKIPPED
                elif task.state not in State.finished:
                    task.state = TaskInstanceState.FAILED
            run.set_state(DagRunState.FAILED)


def active_tasks() -> set[UUID]:
    """The ids of the tasks that are queued or running."""
    with create_session() as session:
        return set(session.scalars(_ACTIVE_TASKS))


def queues_in_use() -> set[Any]:
    """The names of the queues on which a task is queued."""
    with create_session(scoped=False) as session:
        return set(session.scalars(select(TaskInstance.queue).where(_QUEUED).distinct()))


def give_lasting_token(executor: Any, workload: Any) -> None:
    """Let a worker start a task after any wait. Airflow's token ends at `task_queued_timeout`,
    and the try would then fail."""
    claims = {"sub": str(workload.ti.id), "scope": "workload"}
    workload.token = executor.jwt_generator.generate(extras=claims, valid_for=_TOKEN_SECONDS)


def queue_timeout() -> float:
    """The seconds after which Airflow takes a queued task for lost."""
    return settings.getfloat("scheduler", "task_queued_timeout")


def restart_queue_clocks(tasks: Collection[UUID] = (), messages: Collection[str] = ()) -> None:
    """Start `task_queued_timeout` anew for waiting tasks, by their ids or their Celery messages'.

    At that timeout Airflow queues a task again as if it were lost, and some worker trips over the
    old message. This way it counts only for a task that has left the queue, as when a dying worker
    took it.
    """
    waiting = TaskInstance.id.in_(tasks) | TaskInstance.external_executor_id.in_(messages)
    # A row that is locked is being started, and waiting for it could deadlock.
    rows = select(TaskInstance.id).where(_QUEUED, waiting).with_for_update(skip_locked=True)
    change = update(TaskInstance).where(TaskInstance.id.in_(rows))
    with suppress(OperationalError), create_session(scoped=False) as session:  # until the next call
        session.execute(change.values(queued_dttm=timezone.utcnow()))


def run_task(message: str) -> None:
    """Run the task that an executor wrote down as JSON, and report on it to Airflow's API."""
    BaseExecutor.run_workload(ExecuteTask.model_validate_json(message))


def notice_task_ends_at_once() -> None:
    """Patch Airflow's supervisor of tasks, which would idle a worker for half a minute a batch.

    If a task closes its sockets an instant before it exits, Airflow 3.3 waits on no socket until
    the next heartbeat is due.
    """
    wait = WatchedSubprocess._service_subprocess

    def wait_briefly(self: Any, max_wait_time: float, **options: Any) -> Any:
        return wait(self, max_wait_time if self._open_sockets else 0.01, **options)

    WatchedSubprocess._service_subprocess = wait_briefly  # type: ignore[method-assign,assignment]
