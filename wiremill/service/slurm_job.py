"""What a SLURM job runs: one worker, which is stopped in time to hand its batch back.

It also stops when its service has gone, so that no job runs on for nobody.
"""

import json
import math
import os
import signal
import socket
import ssl
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from wiremill.cluster_mgmt.slurm import ENVIRONMENT, JOB_HOURS
from wiremill.cluster_mgmt.slurm_commands import seconds_left
from wiremill.cluster_mgmt.slurm_starts import LEAVING, READY
from wiremill.engine.private import private_folder
from wiremill.errors import WiremillError
from wiremill.service.home import Home, reaching_directly
from wiremill.service.workers_api import client_settings
from wiremill.volumes.store import Store, to_url

JOB_SECONDS = "WIREMILL_JOB_SECONDS"  # tells a task that it runs in a job, and how long that lasts
_MARGIN_SECONDS, _MARGIN_SHARE = 60, 0.1  # of the time limit; the smaller is left for handing back
_LOOK_SECONDS = 30  # at the service's announcement
_TRIES = 6  # to reach the service


def _usable_seconds(job: str) -> float:
    """How long the job can work before it must hand its batch back.

    SLURM's own warning signal may come a minute early, and is lost on a shell's children.
    """
    try:
        left: float = seconds_left(job) or math.inf
    except WiremillError as error:
        print(f"Taking the time limit from the job's own variables: {error}")
        asked = psutil.Process().create_time() + 3600 * float(os.environ[JOB_HOURS])
        left = float(os.environ.get("SLURM_JOB_END_TIME") or asked) - time.time()
    return left - min(_MARGIN_SECONDS, _MARGIN_SHARE * left)


def _reach(url: str, certificate: Path | None) -> None:
    verify = ssl.create_default_context(cafile=certificate)
    for attempt in range(_TRIES):
        try:
            httpx.get(f"{url.rstrip('/')}/health", verify=verify, timeout=30, trust_env=False)
            return
        except httpx.TransportError as error:
            problem = error
            time.sleep(attempt)
    raise WiremillError(
        f"{socket.gethostname()} cannot reach Airflow at {url} ({problem}); "
        "the cluster file's `address` and `port` can name a way that is open"
    )


def _prepare(queues: str) -> tuple[list[str], Callable[[], bool]]:
    """The worker's command, and a way to tell whether its service is still there."""
    if "Celery" in os.environ.get("AIRFLOW__CORE__EXECUTOR", ""):
        _reach(os.environ["AIRFLOW__CORE__EXECUTION_API_SERVER_URL"], None)
        return ["wiremill", "worker", f"--queue={queues}"], lambda: True
    home = Home.of_service()
    if not (service := home.announced()):
        raise WiremillError("the service that asked for this job has stopped")
    _reach(service["workers_url"], home.certificate)
    os.environ.update(client_settings(service["workers_url"], home.certificate))
    os.environ.update(reaching_directly(httpx.URL(service["workers_url"]).host))

    def is_served() -> bool:
        return bool((now := home.announced()) and now["process"] == service["process"])

    return ["wiremill.service.executors.folder_worker", queues], is_served


def _stop(worker: subprocess.Popen[bytes]) -> None:
    """Signal every process, as SLURM does. Again and again, as a task may only just start."""
    while worker.poll() is None:
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.terminate()
        with suppress(subprocess.TimeoutExpired):
            worker.wait(2)


def work(folder: Path, queues: str) -> None:
    """Run a worker on `queues` until the job must end. `folder` is that of the job's group."""
    private_folder(folder.parent)
    store, job = Store(to_url(folder)), os.environ["SLURM_JOB_ID"]
    os.environ.update(json.loads(store.require(ENVIRONMENT)))
    seconds = _usable_seconds(job)
    deadline = time.monotonic() + seconds
    os.environ.update({"WIREMILL_MACHINE": job, JOB_SECONDS: str(seconds)})
    command, is_served = _prepare(queues)

    reasons = list[str]()
    signal.signal(signal.SIGTERM, lambda *_: reasons.append("SLURM has asked it to"))
    worker = subprocess.Popen([sys.executable, "-m", *command], stdin=subprocess.DEVNULL)
    store.put_json(f"{READY}/{job}", time.time())
    next_look = time.monotonic() + _LOOK_SECONDS
    while not reasons and worker.poll() is None:
        time.sleep(0.5)
        if time.monotonic() > deadline:
            reasons.append("its time limit is near")
        elif time.monotonic() > next_look:
            next_look += _LOOK_SECONDS
            if not is_served():
                reasons.append("its service has stopped")
    if not reasons:
        store.delete(f"{READY}/{job}")
        raise WiremillError(f"the worker ended with status {worker.returncode}")
    print(f"The job ends, as {reasons[0]}.", flush=True)
    with suppress(OSError):
        store.put(f"{LEAVING}/{job}", b"leaving")
    _stop(worker)


if __name__ == "__main__":
    try:
        work(Path(sys.argv[1]), sys.argv[2])
    except (WiremillError, OSError) as error:
        sys.exit(f"Error: {error}")
