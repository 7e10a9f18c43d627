"""Airflow's command line, with what tasks need imported, and the starters read, before it forks.

Airflow parses the DAG's file anew in each task's process, which otherwise takes seconds.
"""

import gc
import importlib
import sys


def collect_rarely() -> None:
    """Collect garbage rarely: it walks all of Airflow's objects, and copies a fork's pages."""
    gc.set_threshold(50_000, 20, 20)


def preload() -> None:
    from wiremill.nets.models import Model
    from wiremill.nets.starters import STARTER
    from wiremill.segmentation.learned.classifier import open_join_model
    from wiremill.service.airflow_internals import notice_task_ends_at_once

    notice_task_ends_at_once()
    importlib.import_module("wiremill.dags.factory")
    for voxel in ((30, 8, 8), (8, 8, 8)):
        open_join_model(STARTER, voxel)
    for task in ("defects", "clefts", "partners"):
        Model.open(STARTER, task)


def run_airflow(*arguments: str) -> None:
    from airflow.__main__ import main

    sys.argv = ["airflow", *arguments]
    main()


if __name__ == "__main__":
    collect_rarely()
    preload()
    run_airflow(*sys.argv[1:])
