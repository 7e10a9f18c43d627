"""Simulated workers, a thread each: `python -m tests.service.crowd QUEUE WORKERS SECONDS PAUSE`.

Each takes batches from the real broker, and reports to the real API server through Airflow's own
client, at the configured pace. Checks, leases and marks are the product's code. Only Celery's
processes and the work are left out: a task sleeps for PAUSE seconds, until all the workers have
been at work together for SECONDS. It needs a worker's environment, and prints what it measured.
"""

import base64
import gc
import json
import multiprocessing
import os
import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
import redis
from airflow.sdk.api.client import Client
from airflow.sdk.configuration import conf
from celery import Celery

from tests.service.load import BATCH
from wiremill.cluster_mgmt.busy import marked_busy
from wiremill.engine.lease import repeating
from wiremill.engine.workers.batch import Ticket, run_batch
from wiremill.operators.run import TICKET_KEY, Run
from wiremill.service.client import FIRST_TASK
from wiremill.service.executors.preloaded import collect_rarely
from wiremill.volumes import bucket

BOOTS_A_SECOND = 5
WORKERS_A_PROCESS = 50  # with many more, heartbeats starve as their threads wait for Python's lock
FORK = multiprocessing.get_context("fork")


class Crowd:
    """The workers of one process."""

    def __init__(self, queue, pause):
        self.queue, self.pause = queue, pause
        self.broker = redis.Redis.from_url(conf.get("celery", "broker_url"), socket_timeout=None)
        self.broker.connection_pool.max_connections = 2 * WORKERS_A_PROCESS
        self.results = Celery(backend=conf.get("celery", "result_backend")).backend
        self.heartbeats, self.errors = [], []

    def serve(self, number):
        time.sleep(number / BOOTS_A_SECOND)
        while taken := self.broker.brpop([self.queue], 1) or not over.is_set():
            if taken is not True:
                message = json.loads(taken[1])
                (workload,), *_ = json.loads(base64.b64decode(message["body"]))
                self.results.store_result(message["headers"]["id"], None, "STARTED")
                with self.noting_errors():
                    self.work(number, json.loads(workload))
                self.results.store_result(message["headers"]["id"], None, "SUCCESS")

    def work(self, number, workload):
        """What Airflow's supervisor and `RunBatch` do."""
        task, url = workload["ti"], conf.get("core", "execution_api_server_url")
        place = task["dag_id"], task["run_id"]
        with Client(base_url=url, token=workload["token"]) as api:
            api.task_instances.start(task["id"], number, datetime.now(UTC))

            def heartbeat():
                start = time.monotonic()
                with self.noting_errors():
                    api.task_instances.heartbeat(task["id"], number)
                self.heartbeats.append(time.monotonic() - start)

            def check():
                with self.noting_errors():
                    run.check_may_go_on()

            with repeating(heartbeat, conf.getfloat("workers", "min_heartbeat_interval")):
                spans = api.xcoms.get(*place, "sleep.setup", "return_value").value
                run = Run(Ticket(**api.xcoms.get(*place, FIRST_TASK, TICKET_KEY).value))
                run.check_may_go_on()
                busy = marked_busy(run.cluster.state / "busy", f"workers-{number}")
                with busy, repeating(check, run.ticket.check_seconds):
                    at_work[number] = True
                    span = range(*spans[task["map_index"]])
                    if outcome := run_batch(run.ticket, *BATCH.split("."), span, self):
                        raise RuntimeError(outcome["error"])
            api.task_instances.succeed(task["id"], datetime.now(UTC), [], [], None)

    def run(self, job, span):
        """As a `Pool`."""
        for index in job.marks.pending(span):
            time.sleep(0 if over.is_set() else self.pause * random.uniform(0.9, 1.1))
            job(index)

    def finish(self):
        pass

    @contextmanager
    def noting_errors(self):
        try:
            yield
        except Exception as error:
            self.errors.append(repr(error))
            over.set()


def serve_together(queue, pause, numbers):
    crowd = Crowd(queue, pause)
    with ThreadPoolExecutor(len(numbers)) as threads:
        list(threads.map(crowd.serve, numbers))
    return crowd.heartbeats, crowd.errors


def measure(queue, workers, seconds, pause):
    numbers = range(workers)
    shares = [numbers[first : first + WORKERS_A_PROCESS] for first in numbers[::WORKERS_A_PROCESS]]
    with ProcessPoolExecutor(len(shares), FORK) as processes:
        served = [processes.submit(serve_together, queue, pause, share) for share in shares]
        while not (all(at_work) or any(share.done() for share in served)):
            time.sleep(0.2)
        over.wait(seconds)
        over.set()
    heartbeats = [delay for share in served for delay in share.result()[0]]
    errors = [error for share in served for error in share.result()[1]]
    delays = np.quantile(heartbeats or [0], [0.5, 0.99, 1]).round(3).tolist()
    return {"heartbeats": len(heartbeats), "delays": delays, "errors": errors}


def pace_own_files_only():
    """Real workers do not know of each other's writes, so these must not wait for them either."""
    wait = bucket.wait_to_change
    bucket.wait_to_change = lambda *urls: wait(*urls) if "/busy/" in urls[0] else None


if __name__ == "__main__":
    queue, workers, *times = sys.argv[1:]
    results = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    at_work, over = FORK.RawArray("b", int(workers)), FORK.Event()  # shared with the forks
    gc.freeze()
    collect_rarely()
    pace_own_files_only()
    with results:
        json.dump(measure(queue, int(workers), *map(float, times)), results)
