"""One file for each DAG."""
