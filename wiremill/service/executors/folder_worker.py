"""A worker that takes batches from the service's folder, one at a time, until it gets SIGTERM."""

import multiprocessing
import signal
import sys
import time

from wiremill.service.airflow_internals import run_task
from wiremill.service.executors.preloaded import collect_rarely, preload
from wiremill.service.home import Home

_PAUSES = 0.2, 5.0  # seconds between looks at an empty queue: at first, and at most


def main(queues: str) -> None:
    collect_rarely()
    preload()
    signals, queue, pause = list[int](), Home.of_service().queue, _PAUSES[0]
    signal.signal(signal.SIGTERM, lambda number, _: signals.append(number))
    while not signals:
        if message := queue.take(queues.split(",")):
            # In a process of its own, as Airflow takes over SIGTERM while a task runs.
            batch = multiprocessing.get_context("fork").Process(target=run_task, args=(message,))
            batch.start()
            batch.join()
            pause = _PAUSES[0]
        else:
            time.sleep(pause)
            pause = min(1.1 * pause, _PAUSES[1])


if __name__ == "__main__":
    main(*sys.argv[1:])
