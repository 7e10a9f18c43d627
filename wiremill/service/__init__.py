"""Start Airflow, embedded or as part of a cluster, and talk to it."""
