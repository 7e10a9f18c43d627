"""Airflow operators and alerts. They run any plan, so a new stage needs none of its own."""
