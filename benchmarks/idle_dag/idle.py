"""An Airflow DAG of the product's operators over the idle stage."""

from airflow.sdk import DAG

from benchmarks.idle import Idle
from wiremill.dags.graph import draw

with DAG("idle", schedule=None) as dag:
    draw([Idle], dict, "benchmarks.idle:plan")
