"""The Airflow DAG for segmentation alone."""

from wiremill.dags.factory import spec_dag

dag = spec_dag("segmentation", "From affinities to segments")
