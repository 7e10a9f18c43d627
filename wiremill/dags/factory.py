"""A DAG for some of the spec's stages."""

from functools import partial

from airflow.sdk import DAG

from wiremill.dags.form import form, resolve_conf
from wiremill.dags.graph import draw
from wiremill.operators.run import RETRIES
from wiremill.pipeline.dag_ids import keys_of, stages_of


def spec_dag(dag_id: str, description: str) -> DAG:
    """A DAG with a single stage key runs it without being asked."""
    stage_keys = keys_of(dag_id)
    resolve = partial(resolve_conf, implied=stage_keys if len(stage_keys) == 1 else ())
    with DAG(
        dag_id,
        description=description,
        schedule=None,
        default_args=RETRIES,
        tags=["wiremill"],
    ) as dag:
        draw(stages_of(dag_id), resolve, "wiremill.pipeline.stages:plan_resolved")
    # Only now: a task takes a copy of the params that its DAG has, and Airflow then validates each
    # copy many times over. With all of them, storing the DAG takes a minute.
    dag.params.update(form(stage_keys))
    return dag
