"""Celery, PostgreSQL and Redis as docker-compose.yml starts them, with workers that runs start."""

import json
import re
import subprocess
import sys

import httpx
import psutil
import pytest
import redis
import yaml

from tests.helpers import cli, contents, done_marks, wait_for, write_spec
from tests.service import load
from tests.service.deployment import COMPOSE, Deployment, interpolate, kill_family
from tests.service.job import started_run
from tests.volumes.fake_gcs import fake_gcs
from wiremill.cluster_mgmt.cluster import Demand

QUEUED_SECONDS, WAITING = 20, 12
HASTE = {
    "AIRFLOW__WORKERS__MIN_HEARTBEAT_INTERVAL": "5",
    "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": "30",
    "AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT": str(QUEUED_SECONDS),
    "AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT_CHECK_INTERVAL": "5",
    "AIRFLOW__SCHEDULER__ORPHANED_TASKS_CHECK_INTERVAL": "5",
}


@pytest.fixture(scope="module")
def bucket():
    with fake_gcs() as bucket:
        yield bucket


@pytest.fixture(scope="module")
def deployment(bucket, tmp_path_factory):
    settings = HASTE | load.settings() | bucket.environment
    deployment = Deployment(tmp_path_factory.mktemp("deployment"), settings)
    try:
        deployment.up()
        yield deployment
    finally:
        deployment.down()


@pytest.fixture(scope="module")
def waiting(deployment):
    """A run whose batches wait while other tests go on."""
    client = deployment.client
    wait_for(lambda: deployment.has_dag("load_unserved"), "the DAG")
    run = load.submit(client, "gs://lab/run", "unserved", count=4 * WAITING, per_batch=4)
    queued = {("queued", 1): WAITING}
    wait_for(lambda: load.outcomes(load.batches(client, run)) == queued, "the batches", pause=1)
    return run


@pytest.fixture(scope="module")
def crowd(deployment, waiting, bucket):
    """What simulated workers measured, who came for that run long after Airflow's timeout."""

    def have_outlasted_it():
        """By Airflow's record of when our executor last saw each in the queue. One was lost."""
        batches = load.batches(deployment.client, waiting)
        waits = [load.seconds_waited(batch, until="queued_when") for batch in batches]
        return sorted(waits)[1] > 2 * QUEUED_SECONDS

    with redis.Redis.from_url(deployment.environment("worker")["AIRFLOW__CELERY__BROKER_URL"]) as r:
        assert r.lpop("unserved")  # as by a worker that then died
        wait_for(lambda: r.llen("unserved") == WAITING, "the lost batch to be queued again")
    wait_for(have_outlasted_it, "the batches to wait twice the timeout", pause=1)
    assert not bucket.requests()["refused"]  # and the watchdog's renewals so far are not counted
    measured = deployment.crowd("unserved", WAITING, 5, 2)
    assert ended(deployment, waiting) == "success"
    return measured


def submit(deployment, spec):
    output = cli("run", spec, "--detach", env=deployment.remote).stdout
    return started_run(output)


def ended(deployment, run):
    states = {"success", "failed"}
    return wait_for(lambda: {deployment.client.state(run)} & states, "the run's end", 400, 1).pop()


def test_the_compose_file_follows_the_schema_and_has_no_default_secret():
    check = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE]
    result = subprocess.run([sys.executable, *check], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    secrets = re.findall(r"\$\{\w*(?:PASSWORD|SECRET|KEY)\w*(..)", COMPOSE.read_text())
    assert set(secrets) == {":?"}
    services = yaml.safe_load(COMPOSE.read_text())["services"].values()
    assert all("healthcheck" in service or service["restart"] == "no" for service in services)
    ports = [port for service in services for port in interpolate(service.get("ports", []), {})]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


@pytest.mark.usefixtures("waiting")
def test_health_checks_and_logins(deployment):
    for name in ("api-server", "scheduler", "dag-processor", "manager"):
        wait_for(lambda name=name: deployment.is_healthy(name), f"{name} to be healthy")
    assert httpx.get(f"{deployment.client.url}/api/v2/dags", timeout=60).status_code == 401


def test_two_runs_at_once_equal_the_local_engine(deployment, neuron_keys, job, tmp_path):
    keys = neuron_keys
    cli("run", write_spec(tmp_path / "local.json", output="local", **keys), "--engine=local")
    expected = contents(tmp_path / "local")
    assert not deployment.workers()
    small = submit(deployment, job.spec())
    wrong = deployment.remote | {"WIREMILL_AIRFLOW_PASSWORD": "guess"}
    spec = write_spec(tmp_path / "whole.json", output="whole", **keys)
    assert "refused the login" in cli("run", spec, env=wrong, status=1).stderr
    output = cli("run", spec, env=deployment.remote).stdout
    whole = started_run(output)
    assert (small.dag, whole.dag) == ("segmentation", "reconstruct")
    assert ended(deployment, small) == "success"
    assert (contents(tmp_path / "whole"), contents(job.output)) == (expected, job.expected)
    assert "Machine-hours used" in output
    assert not deployment.workers()

    runs = [deployment.client.request("GET", run.path) for run in (small, whole)]
    assert max(run["start_date"] for run in runs) < min(run["end_date"] for run in runs)
    task = deployment.client.request("GET", f"{whole.path}/taskInstances/affinities.predict/0")
    assert task["queue"] == "gpu"

    first, *stages, last = deployment.inbox.about(whole)
    assert (first["event"], last["event"]) == ("started", "finished")
    assert sorted(message["stage"] for message in stages) == sorted(first["plan"])
    assert last["machine_hours"] > 0
    assert f"VOI {last['scores']['voi']:.3f}" in last["text"]
    slack = deployment.inbox.about(small, "slack")
    assert len(slack) == 4
    assert all("run &lt;&amp;&gt;" in message["text"] for message in slack)


@pytest.mark.usefixtures("crowd")
def test_batches_that_wait_long_lose_no_try_and_only_a_lost_one_is_requeued(deployment, waiting):
    batches = load.batches(deployment.client, waiting)
    assert load.outcomes(batches) == {("success", 1): WAITING}
    assert sorted(map(load.seconds_waited, batches))[1] > 2 * QUEUED_SECONDS
    assert load.times_requeued(deployment.client, waiting) == 1


def test_a_crowd_of_workers_stays_within_the_buckets_limits(crowd, bucket):
    requests = bucket.requests()
    assert (crowd["errors"], requests["refused"]) == ([], {})
    assert crowd["heartbeats"] >= WAITING
    assert sum("/done/" in name for name in requests["write"]) == 4 * WAITING
    assert max(requests["write"].values()) < WAITING


def test_workers_hold_no_connection_to_the_database(deployment):
    manager = psutil.Process(deployment.processes["manager"].pid)
    ports = set()
    for process in (manager, *manager.children()):
        ports |= {link.raddr.port for link in process.net_connections() if link.raddr}
    assert deployment.ports["redis"] in ports
    assert deployment.ports["postgres"] not in ports


def test_a_run_survives_a_killed_task_a_killed_worker_and_a_scheduler_restart(deployment, job):
    deployment.inbox.status = 500
    job.hang()
    run = submit(deployment, job.spec())
    _, first = wait_for(lambda: deployment.stuck_batch(job), "the batch to hang", pause=1)
    before = done_marks(job.output)
    first.kill()
    worker, _ = wait_for(lambda: deployment.stuck_batch(job, first), "a retry", pause=1)
    kill_family(worker)
    job.mend()
    wait_for(lambda: job.is_done(5), "another worker to take the batch")
    deployment.kill("scheduler")
    deployment.start("scheduler")

    assert ended(deployment, run) == "success"
    deployment.inbox.status = 200
    assert not job.differing()
    assert before.items() < done_marks(job.output).items()
    assert not deployment.workers()


def assert_failed(deployment, run, job, cause):
    assert ended(deployment, run) == "failed"
    assert not deployment.workers()
    (alert,) = (message for message in deployment.inbox.about(run) if message["event"] == "failed")
    assert cause in alert["error"]
    assert alert["link"].startswith(deployment.client.url)
    record = json.loads((job.output / "run.json").read_text())
    assert record["state"] == "failed"
    assert cause in record["error"]


def test_a_wave_whose_tasks_fail_sends_one_alert(deployment, job):
    job.fail()
    next(job.folder.glob("affinities/*/16-32_48-64_0-4")).write_bytes(b"")
    assert_failed(deployment, submit(deployment, job.spec()), job, "is damaged")
    assert len(list(job.output.glob(".wiremill/*/*/waves/leaves/failures/*.log"))) > 1


def test_cancelling_as_the_ui_does(deployment, job):
    job.hang()
    run = submit(deployment, job.spec())
    # Airflow misses a task that starts just as the run is marked, and this one would never end.
    wait_for(lambda: deployment.stuck_batch(job), "the batch to hang", pause=1)
    deployment.client.request("PATCH", run.path, {"state": "failed"})
    assert_failed(deployment, run, job, "cancelled")


def test_a_limit_of_machine_hours(deployment, job):
    job.hang()
    run = submit(deployment, job.spec(limits={"machine_hours": 0.004}))
    assert_failed(deployment, run, job, "its limit of 0.004 machine-hours")


def test_the_watchdog_ends_a_run_whose_batches_never_start_and_frees_what_nobody_holds(
    deployment, job
):
    run = submit(deployment, job.spec(limits={"hours": 1}))
    for pid in wait_for(
        lambda: len(deployment.workers()) == 2 and deployment.workers(), "workers"
    ).values():
        psutil.Process(pid).suspend()
    deployment.cluster.acquire("reconstruct/long gone", Demand("watershed", "cpu", 9, 1))
    path = f"{run.path}/taskInstances/plan/xcomEntries/ticket"
    ticket = deployment.client.request("GET", f"{path}?deserialize=true")["value"]
    ticket["details"]["started"] -= 3600  # as if it had waited for an hour
    deployment.client.request("PATCH", path, {"value": ticket})
    deployment.client.trigger("watchdog", {})
    assert_failed(deployment, run, job, "its limit of 1 hours")
    assert deployment.cluster.runs() == []


def test_a_run_that_is_cancelled_before_it_begins_fails(deployment, job):
    deployment.kill("scheduler")
    run = submit(deployment, job.spec())
    deployment.client.request("PATCH", run.path, {"state": "failed"})
    deployment.start("scheduler")
    assert ended(deployment, run) == "failed"
    assert [message["event"] for message in deployment.inbox.about(run)] == ["failed"]
    assert not job.output.exists()


def test_no_secret_reaches_a_log_or_an_alert(deployment):
    logs = [*deployment.folder.rglob("*.log")]
    assert any("dag_id=reconstruct" in str(log) for log in logs)
    secrets = ["hush-hush", *(value for value in deployment.secrets.values() if len(value) > 10)]
    for text in (json.dumps(deployment.inbox.messages), *(log.read_text() for log in logs)):
        assert not [secret for secret in secrets if secret in text]
