"""The Airflow DAG for inference alone."""

from wiremill.dags.factory import spec_dag

dag = spec_dag("inference", "From images to affinities")
