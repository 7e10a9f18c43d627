"""Draw a DAG from stages: a task group for each, and in it two nodes for each possible wave."""

from collections.abc import Sequence
from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import TaskGroup
from airflow.sdk.configuration import conf

from wiremill.engine.stage import Stage
from wiremill.operators.approval import Approve
from wiremill.operators.batch import RunBatch
from wiremill.operators.lifecycle import CloseRun, OpenRun, Resolver
from wiremill.operators.scaling import ReleaseStage, SizeWave
from wiremill.service.client import FIRST_TASK, LAST_TASK


def draw(stages: Sequence[type[Stage]], resolve: Resolver, planner: str) -> None:
    """Add the tasks to the current DAG.

    Unused nodes are skipped at the start, and a skipped node holds nothing back. So whatever can
    follow one also depends on what comes before it.
    """
    waves: dict[str, dict[str, list[str]]] = {stage.name: {} for stage in stages}
    plan = OpenRun(task_id=FIRST_TASK, resolve=resolve, planner=planner, waves=waves, retries=1)
    # A teardown, so that cancelling does not skip it; with no setup, so that nothing else does.
    close = CloseRun(task_id=LAST_TASK).as_teardown(on_failure_fail_dagrun=True)
    previous: Any = plan
    for stage in stages:
        with TaskGroup(stage.name):
            batches, teardown = _draw_stage(stage, previous, waves[stage.name])
            gate = EmptyOperator(task_id="done", trigger_rule="none_failed")
            gate.set_upstream([*batches, previous])
        teardown.set_downstream(close)
        previous = gate
    previous.set_downstream(close)


def _draw_stage(
    stage: type[Stage], previous: Any, ids: dict[str, list[str]]
) -> tuple[list[Any], Any]:
    # On one machine a batch takes every core, so a run's batches go one at a time.
    # In a cluster, each preemption costs a retry.
    alone = conf.get("core", "executor") == "LocalExecutor"
    options = {"max_active_tis_per_dagrun": 1, "retries": 2} if alone else {"retries": 10}
    teardown = ReleaseStage(task_id="teardown", stage=stage.name)
    names, batches, asking = list(stage.slots), list[Any](), list[str]()
    for name, resource in stage.slots.items():
        where = {"stage": stage.name, "wave": name}
        if not batches:
            size = SizeWave(task_id="setup", **where)
            size.set_upstream(_approval(stage, previous, asking) if stage.asks else previous)
            teardown.as_teardown(setups=size)
        else:
            size = SizeWave(task_id=f"size_{name}", trigger_rule="none_failed", **where)
            size.set_upstream(batches if name == names[-1] else batches[-1])
        batch = RunBatch.partial(task_id=name, queue=resource, **where, **options).expand(
            span=size.output
        )
        batch.set_downstream(teardown)
        batches.append(batch)
        ids[name] = [size.task_id, batch.task_id]
    ids[names[0]] += [teardown.task_id, *asking]
    return batches, teardown


def _approval(stage: type[Stage], previous: Any, ids: list[str]) -> Any:
    approve = Approve(task_id="approve", stage=stage.name)
    approve.set_upstream(previous)
    ids.append(approve.task_id)
    return approve
