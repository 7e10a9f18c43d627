"""The Airflow DAG that stitches sections as their tile lists arrive in a folder."""

from datetime import timedelta

from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.sdk import DAG, Param

from wiremill.operators.arrivals import AwaitSections, WatchAgain

SPEC = "The absolute path of a spec whose inputs.tiles is a folder of tile lists."
CONF = {"spec": "{{ params.spec }}"}

with DAG(
    "arrivals",
    description="Runs a spec whenever new sections have arrived, until none has for a month",
    schedule=None,
    params={"spec": Param(None, SPEC, type=["null", "string"])},
    tags=["wiremill"],
) as dag:
    wait = AwaitSections(
        task_id="wait",
        mode="reschedule",
        poke_interval=20,
        timeout=timedelta(days=30),
    )
    stitch = TriggerDagRunOperator(
        task_id="stitch",
        trigger_dag_id="reconstruct",
        conf=CONF | {"redo": "{{ ti.xcom_pull('wait', key='redo') or '' }}"},
        wait_for_completion=True,
        poke_interval=3,
    )
    stitch.set_upstream(wait)
    stitch.set_downstream(
        WatchAgain(task_id="again", trigger_dag_id="arrivals", conf=CONF, trigger_rule="all_done")
    )
