"""Draw a DAG from stages: a task group for each, and in it two nodes for each possible wave."""

from collections.abc import Sequence
from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import TaskGroup
from airflow.sdk.configuration import conf

from wiremill.alignment.inspection_stage import Inspection
from wiremill.engine.stage import Stage
from wiremill.operators.approval import Approve
from wiremill.operators.batch import RunBatch
from wiremill.operators.lifecycle import CloseRun, OpenRun, Resolver
from wiremill.operators.scaling import ReleaseStage, SizeWave
from wiremill.service.client import FIRST_TASK, LAST_TASK

_BETWEEN_GATES = 6  # stages; more would draw more edges, and fewer would take more rounds


def draw(stages: Sequence[type[Stage]], resolve: Resolver, planner: str) -> None:
    """Add the tasks to the current DAG.

    Unused nodes are skipped at the start, and a skipped node holds nothing back. So whatever can
    follow one also depends on what comes before it, back to a gate, which is never skipped.
    """
    waves: dict[str, dict[str, list[str]]] = {stage.name: {} for stage in stages}
    plan = OpenRun(task_id=FIRST_TASK, resolve=resolve, planner=planner, waves=waves, retries=1)
    # A teardown, so that cancelling does not skip it; with no setup, so that nothing else does.
    close = CloseRun(task_id=LAST_TASK).as_teardown(on_failure_fail_dagrun=True)
    earlier: list[Any] = [plan]
    for number, stage in enumerate(stages, 1):
        last, teardown = draw_stage(stage, earlier, waves[stage.name])
        teardown.set_downstream(close)
        earlier.append(last)
        if number % _BETWEEN_GATES == 0 or number == len(stages):
            name = f"gate_{-(-number // _BETWEEN_GATES)}"
            gate = EmptyOperator(task_id=name, trigger_rule="none_failed")
            gate.set_upstream(earlier)
            earlier = [gate]
    close.set_upstream(earlier)


def draw_stage(
    stage: type[Stage], earlier: Sequence[Any], ids: dict[str, list[str]]
) -> tuple[Any, Any]:
    """Add a stage's tasks, and their `ids` by wave. Returns its last batches and its teardown."""
    # On one machine a batch takes every core, so a run's batches go one at a time.
    # In a cluster, each preemption costs a retry.
    alone = conf.get("core", "executor").endswith("LocalExecutor")
    options = {"max_active_tis_per_dagrun": 1, "retries": 2} if alone else {"retries": 10}
    names, batches, asking = list(stage.slots), list[Any](), list[Any]()
    with TaskGroup(stage.name):
        teardown = ReleaseStage(task_id="teardown", stage=stage.name)
        if issubclass(stage, Inspection):
            asking.append(Approve(task_id="approve", stage=stage.name, trigger_rule="none_failed"))
            asking[0].set_upstream(earlier)
        for name, resource in stage.slots.items():
            where = {"stage": stage.name, "wave": name}
            task_id = f"size_{name}" if batches else "setup"
            size = SizeWave(task_id=task_id, trigger_rule="none_failed", **where)
            size.set_upstream((batches if name == names[-1] else batches[-1:]) or asking or earlier)
            if not batches:
                teardown.as_teardown(setups=size)
            batch = RunBatch.partial(task_id=name, queue=resource, **where, **options).expand(
                span=size.output
            )
            batch.set_downstream(teardown)
            batches.append(batch)
            ids[name] = [size.task_id, batch.task_id]
    ids[names[0]] += [task.task_id for task in (teardown, *asking)]
    return batches[-1], teardown
