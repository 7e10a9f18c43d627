"""What tasks do beside their work, without a scheduler."""

import time
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest

from tests.cluster_mgmt.fake_gce import FakeGce
from tests.helpers import plan_of, run_plan
from tests.service.deployment import Inbox
from wiremill.cluster_mgmt import gce
from wiremill.cluster_mgmt.cluster import Demand
from wiremill.engine.marks import Marks
from wiremill.engine.workers.batch import Ticket
from wiremill.errors import WiremillError
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.volumes.store import Store, to_url


@pytest.fixture
def run(tmp_path, monkeypatch):
    """One that has stopped at a blank section."""
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path / "airflow"))
    from wiremill.operators.run import Run

    tiles = cut_tiles(np.full((80, 80), 90), 3, 2, 0.2, 0, np.random.default_rng(0))
    store_tiles(tiles, Store(to_url(tmp_path / "tiles")), "3.csv")
    inputs = {"tiles": str(tmp_path / "tiles"), "resolution": [4, 4, 40]}
    plan = plan_of(tmp_path / "run", inputs=inputs, stitch={"on_failure": "ask", "render": False})
    with pytest.raises(WiremillError, match="blank"):
        run_plan(plan)
    planner, details = "wiremill.pipeline.planning:plan_from_keys", {"started": time.time()}
    return Run(Ticket(planner, dict(plan.spec), "reconstruct/a", None, details, None))


def test_a_worker_without_a_webhook_leaves_the_alert_to_the_manager(run, monkeypatch):
    inbox = Inbox()
    run.tell_failure("on a worker")
    monkeypatch.setenv("WIREMILL_WEBHOOK", f"{inbox.url}/hook")
    run.tell_failure("at the end", last_word=True)
    run.tell_failure("again", last_word=True)
    inbox.shutdown()
    assert [message["error"] for _, message in inbox.messages] == ["at the end"]


def test_no_machine_waits_for_an_approval(run, tmp_path, monkeypatch):
    from wiremill.operators.approval import Approve, HITLOperator

    with FakeGce() as api:
        group = f"backend: gce, name: workers, project: lab, zone: zone-a, endpoint: '{api.url}'"
        text = f"state: state\ngroups: [{{{group}, queues: [cpu], max_machines: 2}}]"
        (tmp_path / "cluster.yaml").write_text(text)
        monkeypatch.setenv("WIREMILL_CLUSTER", str(tmp_path / "cluster.yaml"))
        monkeypatch.setattr(gce, "_FIRST_WAIT", 0.001)
        run.cluster.acquire(run.ticket.owner, Demand("montage", "cpu", 9, 600))
        waiting = [len(api.instances)]
        monkeypatch.setattr(HITLOperator, "execute", lambda *_: waiting.append(len(api.instances)))
        task = SimpleNamespace(xcom_pull=lambda *_, **__: asdict(run.ticket))
        Approve(task_id="approve", stage="montage_inspection").execute({"ti": task})
        later = time.time() + 3600
        monkeypatch.setattr(time, "time", lambda: later)
        assert (waiting, run.cluster.stalled(run.ticket.owner)) == ([2, 0], None)
        api.shutdown()


def test_a_batch_that_airflow_stops_leaves_no_error_to_hide_the_cancelling(run, monkeypatch):
    from wiremill.operators.batch import Call, RunBatch, StoppedError

    batch, pushed = RunBatch(task_id="batch", stage="montage", wave="any", span=[0, 1]), []
    task = SimpleNamespace(xcom_pull=lambda *_, **__: asdict(run.ticket), try_number=1, max_tries=2)
    task.xcom_push = lambda *own: pushed.append(own)
    monkeypatch.setattr(Call, "ask", lambda *_: batch.on_kill() or "")
    run.lease.write()
    with pytest.raises(StoppedError):
        batch.execute({"ti": task})
    assert not pushed


@pytest.mark.parametrize(
    ("job_seconds", "tasks_done", "handed_back"), [(3600, 0, True), (0, 1, True), (0, 0, False)]
)
def test_a_batch_is_handed_back_unless_a_whole_job_was_too_short_for_one_task(
    run, monkeypatch, job_seconds, tasks_done, handed_back
):
    from airflow.sdk.exceptions import AirflowRescheduleException

    from wiremill.operators.batch import RunBatch, StoppedError

    stage = run.plan.stages[0]
    marks = Marks.of(stage, wave := stage.waves()[0])
    marks.unmark(0)
    batch = RunBatch(task_id="batch", stage=stage.name, wave=wave.name, span=[0, 1])

    def work_until_stopped(_):
        marks.mark(*range(tasks_done))
        batch.on_kill()
        raise StoppedError

    monkeypatch.setattr(batch, "_work", work_until_stopped)
    with pytest.raises(AirflowRescheduleException if handed_back else WiremillError):
        batch._work_in_job(run, job_seconds)
