"""A DAG for some of the spec's stages."""

from functools import partial

from airflow.sdk import DAG, get_parsing_context

from wiremill.dags.form import form, resolve_conf
from wiremill.dags.graph import draw, draw_stage
from wiremill.operators.run import RETRIES
from wiremill.pipeline.dag_ids import keys_of, stages_of


def spec_dag(dag_id: str, description: str) -> DAG:
    """The DAG that runs specs. One with a single stage key runs that without being asked."""
    stage_keys = keys_of(dag_id)
    resolve = partial(resolve_conf, implied=stage_keys if len(stage_keys) == 1 else ())
    # Airflow parses the DAG anew for each task, which needs no form, and no stage but its own.
    task = get_parsing_context().task_id
    needed = [stage for stage in stages_of(dag_id) if (task or "").startswith(f"{stage.name}.")]
    with DAG(
        dag_id,
        description=description,
        schedule=None,
        default_args=RETRIES,
        tags=["wiremill"],
    ) as dag:
        if needed:
            draw_stage(needed[0], [], {})
        else:
            draw(stages_of(dag_id), resolve, "wiremill.pipeline.planning:plan_from_keys")
    # Only now: a task takes a copy of the params that its DAG has, and Airflow then validates each
    # copy many times over. With all of them, storing the DAG takes a minute.
    dag.params.update({} if task else form(stage_keys))
    return dag
