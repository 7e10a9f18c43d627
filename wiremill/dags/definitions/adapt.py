"""The Airflow DAG that fits the boundary model to a tissue."""

from airflow.sdk import DAG, Param

from wiremill.operators.run import RETRIES
from wiremill.operators.training import Adapt, ClaimAdapter, ReleaseTrainer

PARAMS = {
    "image": Param(
        None,
        "An aligned image layer or a proofread run, by absolute path or URL.",
        type=["null", "string"],
    ),
    "output": Param(None, "The model file to write.", type=["null", "string"]),
    "labels": Param(None, "A layer of painted cells, if there is one.", type=["null", "string"]),
    "minutes": Param(10, "About how long to take.", type="number", exclusiveMinimum=0),
}

with DAG(
    "adapt",
    description="Fits the boundary model to a tissue",
    schedule=None,
    params=PARAMS,
    default_args=RETRIES,
    tags=["wiremill"],
) as dag:
    setup = ClaimAdapter(task_id="setup")
    adapt = Adapt(task_id="adapt", queue="gpu")
    adapt.set_upstream(setup)
    adapt.set_downstream(ReleaseTrainer(task_id="teardown").as_teardown(setups=setup))
