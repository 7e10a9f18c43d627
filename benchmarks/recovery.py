"""How soon a killed worker's batch starts again: `python -m benchmarks.recovery`."""

import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.helpers import cli, wait_for
from tests.service.deployment import Deployment, kill_family
from tests.service.job import Job
from wiremill.service.client import RunId


def measure(deployment: Deployment, job: Job) -> float:
    job.hang()
    output = cli("run", job.spec(), "--detach", env=deployment.remote).stdout
    run = RunId("reconstruct", re.search(r"Run (\S+):", output)[1])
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
