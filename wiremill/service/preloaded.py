"""Airflow's command line, with all that a task needs imported before it forks.

Airflow parses the DAG's file anew in each task's process, which otherwise takes seconds.
"""

import importlib
import sys


def preload() -> None:
    for module in ("wiremill.dags.factory", "airflow.sdk.execution_time.task_runner"):
        importlib.import_module(module)


def run_airflow(*arguments: str) -> None:
    from airflow.__main__ import main

    sys.argv = ["airflow", *arguments]
    main()


if __name__ == "__main__":
    preload()
    run_airflow(*sys.argv[1:])
