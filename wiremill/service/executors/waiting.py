"""What lets a batch wait for a worker for any length of time.

Airflow's `task_queued_timeout` does two things to a queued task. It ends the token with which a
worker starts it, so that the try fails. And it queues the task again as if it were lost, which
leaves the old message for some worker to trip over. So our executors give tokens that last, and
let the timeout count only for a task that has left the queue, as when a dying worker took it.
"""

from typing import Any

from airflow.models import TaskInstance
from airflow.sdk import timezone
from airflow.sdk.configuration import conf
from sqlalchemy import select, update
from sqlalchemy.orm import Session

QUEUED = TaskInstance.state == "queued"
_TOKEN_SECONDS = 365 * 86_400  # such a token can only start its own task, and only once
_LOOKS = 4  # at the queues, within Airflow's timeout


def lasting_token(executor: Any, task: Any) -> str:
    claims = {"sub": str(task.id), "scope": "workload"}
    return executor.jwt_generator.generate(extras=claims, valid_for=_TOKEN_SECONDS)


def seconds_between_looks() -> float:
    return conf.getfloat("scheduler", "task_queued_timeout") / _LOOKS


def restart_clocks(session: Session, waiting: Any) -> None:
    """Of the queued tasks that meet the condition `waiting`."""
    # A row that is locked is being started, and waiting for it could deadlock.
    rows = select(TaskInstance.id).where(QUEUED, waiting).with_for_update(skip_locked=True)
    change = update(TaskInstance).where(TaskInstance.id.in_(rows))
    session.execute(change.values(queued_dttm=timezone.utcnow()))
