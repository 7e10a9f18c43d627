"""Airflow's command line, with what tasks need imported, and the starters read, before it forks.

Airflow parses the DAG's file anew in each task's process, which otherwise takes seconds.
"""

import gc
import importlib
import sys
from typing import Any


def collect_rarely() -> None:
    """Each full garbage collection walks all of Airflow's objects, and copies a fork's pages."""
    gc.set_threshold(50_000, 20, 20)


def _notice_ends_at_once() -> None:
    """If a task closes its sockets an instant before it exits, Airflow 3.3 waits on no socket until
    the next heartbeat is due. That would idle a cluster's worker for half a minute a batch."""
    from airflow.sdk.execution_time.supervisor import WatchedSubprocess

    if (wait := getattr(WatchedSubprocess, "_service_subprocess", None)) is None:
        return

    def wait_briefly(self: Any, max_wait_time: float, **options: Any) -> Any:
        return wait(self, max_wait_time if self._open_sockets else 0.01, **options)

    WatchedSubprocess._service_subprocess = wait_briefly  # type: ignore[method-assign,assignment]


def preload() -> None:
    _notice_ends_at_once()
    for module in ("wiremill.dags.factory", "airflow.sdk.execution_time.task_runner"):
        importlib.import_module(module)
    from wiremill.nets.models import Model
    from wiremill.nets.starters import STARTER
    from wiremill.segmentation.learned.classifier import open_join_model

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
