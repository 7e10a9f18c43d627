"""Runs from a login node, on workers that real SLURM starts."""

import json
import os
import signal
import ssl
import subprocess
import uuid
from contextlib import ExitStack, suppress

import httpx
import psutil
import pytest

from tests.cluster_mgmt.slurm_node import live_jobs, slurm, slurm_node
from tests.helpers import WIREMILL, cli, invoke, wait_for, write_spec
from tests.service.job import Job, started_run
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.service.client import WATCHDOG, Client
from wiremill.service.embedded import started_service
from wiremill.service.home import Home


class LoginNode:
    def __init__(self, folder):
        self.folder, self.home = folder, Home(folder / "state/service")
        self.hurry = folder / "hurry"  # while it exists, new jobs get a minute
        shorten = f"[ ! -e {self.hurry} ] || scontrol update job $SLURM_JOB_ID TimeLimit=1"
        group = {"backend": "slurm", "name": "jobs", "queues": ["cpu"], "max_machines": 1}
        group |= {"hours": 1, "memory_gb": 4, "setup": [shorten]}
        self.flag = "--cluster", write_spec(folder / "c.json", state="state", groups=[group])

    @property
    def client(self):
        return Client.embedded(self.home)

    def call_watchdog(self):
        """It would come by itself within a minute."""
        self.client.trigger(WATCHDOG, {})

    def batch(self, run):
        path = f"{run.path}/taskInstances/watershed.leaves/0"
        return self.client.request("GET", path, allow=(404,)) or {}

    def family(self):
        supervisor = psutil.Process(self.home.service()["process"][1])
        return [supervisor, *supervisor.children(recursive=True)]


@pytest.fixture(scope="module")
def kept_up():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with slurm_node():
        node = LoginNode(tmp_path_factory.mktemp("login"))
        yield node
        if node.home.service():
            node.family()[0].kill()


def the_job():
    (job,) = wait_for(lambda: [j for j, s in live_jobs().items() if s == "RUNNING"], "a job")
    return job


def test_a_run_outlives_a_logout_a_cancelled_job_and_a_time_limit(node, job, kept_up):
    job.hang(5)
    job.hang(6)
    command = [*WIREMILL, "run", job.spec(), *node.flag]
    pipes = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    pipes["preexec_fn"] = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # as without nohup
    with subprocess.Popen(command, **pipes) as terminal:
        run = started_run(next(line for line in terminal.stdout if line.startswith("Run ")))
        os.killpg(terminal.pid, signal.SIGHUP)
    wait_for(lambda: job.is_done(4), "the first job's work")
    assert "SLURM jobs of jobs: 1 running" in invoke("status", job.output)
    kept_up.enter_context(started_service(node.home))  # for the other tests

    node.hurry.touch()
    slurm("scancel", first := the_job())
    wait_for(lambda: first not in live_jobs(), "the first job's end")
    job.mend(5)
    node.call_watchdog()
    wait_for(lambda: job.is_done(5), "the second job's work")
    node.hurry.unlink()
    second = the_job()
    wait_for(lambda: second not in live_jobs(), "the second job's time limit", pause=1)
    log = node.folder / f"state/slurm/jobs/logs/{second}.log"
    assert "The job ends, as its time limit is near." in log.read_text()
    job.mend(6)
    node.call_watchdog()

    wait_for(lambda: node.client.state(run) != "running", "the run's end", pause=1)
    assert (node.client.state(run), node.batch(run)["try_number"]) == ("success", 1)
    assert not job.differing()
    assert RunFolder.at(f"file://{job.output}").record()["machine_hours"] > 0
    wait_for(lambda: not live_jobs(), "the last job's end", 20)


def test_all_that_listens_wants_a_secret(node):
    service, family = node.home.service(), node.family()
    pids, door = {process.pid for process in family}, httpx.URL(service["workers_url"])
    ports = {c.laddr for c in psutil.net_connections() if c.status == "LISTEN" and c.pid in pids}
    assert ports == {("127.0.0.1", door.port), ("127.0.0.1", httpx.URL(service["url"]).port)}
    assert httpx.get(f"{service['url']}/api/v2/dags").status_code == 401
    with httpx.Client(verify=ssl.create_default_context(cafile=node.home.certificate)) as worker:
        start = door.join(f"task-instances/{uuid.uuid4()}/heartbeat")
        assert worker.put(start, json={"hostname": "a", "pid": 1}).status_code in (401, 403)
        assert worker.get(door.join("/api/v2/version")).status_code == 404
    with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
        httpx.get(door.join("health"))
    assert not node.home.path.stat().st_mode & 0o077
    assert node.home.password() not in json.dumps(
        [p.info for p in psutil.process_iter(["cmdline"])]
    )


def test_no_job_is_left_by_a_failure_or_a_cancellation(node, job):
    job.fail()
    assert "is damaged" in cli("run", job.spec(), *node.flag, status=1).stderr
    wait_for(lambda: not live_jobs(), "the job's end", 20)

    slurm("scontrol", "update", "partition=main", "state=DOWN")
    job.mend()
    cli("run", job.spec(), *node.flag, "--detach")
    wait_for(live_jobs, "a job in the queue")
    cli("cancel", job.output)
    assert not live_jobs()
    assert not node.home.queue.ids()


def test_a_service_that_is_killed_takes_its_jobs_along(node, tmp_path):
    cli("run", Job(tmp_path).spec(), *node.flag, "--detach")
    wait_for(live_jobs, "a job in the queue")
    family = node.family()
    for process in family[1:]:  # as SLURM does when it ends a job that holds the service
        with suppress(psutil.NoSuchProcess):
            process.terminate()
    with suppress(psutil.NoSuchProcess):
        family[0].kill()
    wait_for(lambda: not live_jobs(), "the job's end", 20)
    wait_for(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), "its end")
