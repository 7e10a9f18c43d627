"""A DAG for some of the spec's stages."""

from collections.abc import Sequence
from functools import partial

from airflow.sdk import DAG

from wiremill.dags.form import form, resolve_conf
from wiremill.dags.graph import draw
from wiremill.operators.run import RETRIES
from wiremill.pipeline.spec import STAGE_KEYS
from wiremill.pipeline.stages import STAGES


def spec_dag(dag_id: str, description: str, keys: Sequence[str] = tuple(STAGES)) -> DAG:
    """`keys` are those of `STAGES`. A DAG with a single stage key runs it without being asked."""
    stage_keys = [key for key in keys if key in STAGE_KEYS]
    resolve = partial(resolve_conf, implied=stage_keys if len(stage_keys) == 1 else ())
    with DAG(
        dag_id,
        description=description,
        schedule=None,
        default_args=RETRIES,
        tags=["wiremill"],
    ) as dag:
        stages = [stage for key in keys for stage in STAGES[key]]
        draw(stages, resolve, "wiremill.pipeline.stages:plan_resolved")
    # Only now: a task takes a copy of the params that its DAG has, and Airflow then validates each
    # copy many times over. With all of them, storing the DAG takes a minute.
    dag.params.update(form(stage_keys))
    return dag
