"""The process that serves one Airflow task after another."""

import tempfile

import numpy as np
import psutil
import pytest

from tests.helpers import contents, make_layer, plan_of, run, smooth_affinities, wait_for
from wiremill.engine.lease import Lease, identify
from wiremill.engine.marks import Marks
from wiremill.engine.workers import batch
from wiremill.engine.workers.resident import Call, address_for


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """A plan whose folder is taken, its keys, its ticket and the address of its process."""
    affinities = smooth_affinities(np.random.default_rng(0), (6, 20, 20))
    keys = {"inputs": {"affinities": make_layer(tmp_path / "in", affinities)}}
    keys["segment"] = {"chunk_size": [10, 20, 6], "min_size": 5, "dust_size": 0}
    plan, planner = plan_of(tmp_path / "run", **keys), "wiremill.pipeline.planning:plan_from_keys"
    plan.open(lease := Lease(plan.folder.leases, "test", identify()))
    ticket = batch.Ticket(planner, dict(plan.spec), "test", identify(), {}, 1)
    with tempfile.TemporaryDirectory() as short, lease.renewed():  # as a socket's path must be
        monkeypatch.setattr(tempfile, "tempdir", short)
        yield plan, keys, ticket, address_for(batch.COMMAND, "test")
    lease.release()


def served(ticket, address, stage, wave):
    """The process that ran a wave."""
    Marks.of(stage, wave).begin()
    with Call.to(address, batch.COMMAND) as call:
        assert call.ask(ticket.order(stage.name, wave.name, range(wave.count)), list, 1) == "{}\n"
        return psutil.Process(call.pid)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_one_process_serves_all_waves_and_ends_with_the_run(opened, tmp_path):
    (plan, keys, ticket, address), processes = opened, set()
    for stage in plan.stages:
        for wave in stage.waves():
            processes.add(served(ticket, address, stage, wave))
            wait_for(address.exists, "it to listen again", pause=0.02)
        plan.finish(stage)
    (process,) = processes
    assert not address.parent.stat().st_mode & 0o077
    run(tmp_path / "local", **keys)
    assert contents(tmp_path / "run") == contents(tmp_path / "local")
    family = [process, *process.children()]
    ticket.lease().release()
    wait_for(lambda: all(map(is_gone, family)), "its end", 30)
    assert not address.exists()


def test_it_does_not_listen_in_a_folder_that_others_can_enter(opened):
    plan, _, ticket, address = opened
    address.parent.mkdir(0o755)
    process = served(ticket, address, plan.stages[0], plan.stages[0].waves()[0])
    wait_for(lambda: is_gone(process), "its end", 30)
    assert not list(address.parent.iterdir())
