"""The embedded service's executor."""

import time
from typing import Any

from airflow.executors import local_executor

from wiremill.service.airflow_internals import active_tasks

_IDLE = 0.3  # the longest pause, in seconds, with no task at work
_BRISK = 2  # seconds after a task's end in which the scheduler may have more to decide
_POLL = 0.02


class LocalExecutor(local_executor.LocalExecutor):
    """Holds the scheduler still until a task ends. Airflow knows a local executor by this name.

    Each round of the scheduler reads every node of a run, skipped ones too. At a fixed pace it
    either takes half a core from the work, or is late for each of a run's many short tasks. The
    database knows of a task's end up to seconds before the executor does.
    """

    longest_pause = 2.0  # seconds, with tasks at work

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)  # type: ignore[no-untyped-call]
        self._at_work, self._last_end = set[Any](), time.monotonic()

    def queue_workload(self, workload: Any, session: Any) -> None:
        super().queue_workload(workload, session)
        if task := getattr(workload, "ti", None):
            self._at_work.add(task.id)

    def sync(self) -> None:
        now = time.monotonic()
        idle = _IDLE if now > self._last_end + _BRISK else 0
        pause = self.longest_pause if self._at_work else idle
        while not self._any_ended() and time.monotonic() < now + pause:
            time.sleep(_POLL + (time.monotonic() - now) / 20)
        super().sync()

    def _any_ended(self) -> bool:
        if not self._at_work:
            return False
        ended = self._at_work - active_tasks()
        if ended:
            self._at_work -= ended
            self._last_end = time.monotonic()
        return bool(ended)
