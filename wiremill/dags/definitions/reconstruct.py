"""The Airflow DAG for a whole spec."""

from wiremill.dags.factory import spec_dag

dag = spec_dag("reconstruct", "Every stage that a spec asks for, from images to the connectome")
