"""How soon a killed worker's batch starts again: `python -m benchmarks.recovery`."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.helpers import cli, wait_for
from tests.service.deployment import Deployment, kill_family
from tests.service.job import Job, started_run


def measure(deployment: Deployment, job: Job) -> float:
    job.hang()
    output = cli("run", job.spec(), "--detach", env=deployment.remote).stdout
    run = started_run(output)
    worker, batch = wait_for(lambda: deployment.stuck_batch(job), "the batch to hang", pause=1)
    kill_family(worker)
    killed = time.time()
    _, again = wait_for(lambda: deployment.stuck_batch(job, batch), "the retry", pause=1)
    deployment.client.cancel(run, "measured")
    return psutil.Process(again.pid).create_time() - killed


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        cluster = Deployment(Path(name))
        try:
            cluster.up()
            seconds = measure(cluster, Job(Path(name)))
            print(f"a killed worker's batch began again after {seconds:.0f} s")
        finally:
            cluster.down()
