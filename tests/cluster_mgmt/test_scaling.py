"""The policy, through Google's real client, against the fake API."""

import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from tests.cluster_mgmt.fake_gce import FakeGce, refusal
from tests.helpers import wait_for
from wiremill.cluster_mgmt import busy, gce, local, policy
from wiremill.cluster_mgmt.cluster import Demand
from wiremill.cluster_mgmt.group import ShortageError
from wiremill.cluster_mgmt.local import LocalGroup
from wiremill.cluster_mgmt.scaled import load_cluster
from wiremill.cluster_mgmt.settings import GroupSettings
from wiremill.engine.lease import identify
from wiremill.engine.workers.gpu_probe import Gpu
from wiremill.engine.workers.gpus import SHARE, Placement
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store, to_url


@pytest.fixture
def api():
    with FakeGce() as api:
        yield api
        api.shutdown()


@pytest.fixture
def cluster(api, tmp_path, monkeypatch):
    (tmp_path / "cluster.yaml").write_text(f"""
state: state
groups:
  - {{backend: gce, name: workers, project: lab, zone: zone-a, endpoint: "{api.url}",
      queues: [cpu, highmem], max_machines: 7, cores: 4}}
""")
    monkeypatch.setenv("WIREMILL_CLUSTER", str(tmp_path / "cluster.yaml"))
    monkeypatch.setattr(gce, "_FIRST_WAIT", 0.001)
    return load_cluster()


def demand(tasks, resource="cpu", seconds=600, stage="watershed"):
    return Demand(stage, resource, tasks, seconds)


def test_a_group_follows_the_work_up_an_octree_and_back_to_zero(api, cluster):
    sizes = []
    for wave in (demand(1000), demand(17), demand(3, "highmem"), demand(1000), demand(9, "gpu")):
        cluster.acquire("run", wave)
        sizes.append(len(api.instances))
    assert sizes == [7, 5, 1, 7, 0]
    cluster.acquire("run", demand(1000, seconds=1))
    assert len(api.instances) == 2, "little work is not worth many machines"

    cluster.release("run", "an earlier stage")
    cluster.release("run", "watershed", keep="highmem")
    assert len(api.instances) == 2
    cluster.release("run", "watershed", keep="gpu")
    assert api.instances == []


def test_the_end_of_one_run_never_takes_a_machine_that_another_is_using(api, cluster, monkeypatch):
    cluster.acquire("a", demand(20))
    cluster.acquire("b", demand(8))
    working = api.instances[1], api.instances[3]
    monkeypatch.setenv("WIREMILL_MACHINE", working[0])
    with cluster.busy():
        monkeypatch.setenv("WIREMILL_MACHINE", working[1])
        with cluster.busy():
            cluster.forget("a")
            assert tuple(api.instances) == working
            cluster.acquire("b", demand(1))
            assert tuple(api.instances) == working
        cluster.reconcile()
        assert api.instances == [working[0]]
    cluster.forget("b")
    assert (api.instances, cluster.runs()) == ([], [])


def test_runs_that_scale_at_the_same_time_lose_no_update(api, cluster):
    with ThreadPoolExecutor(5) as threads:
        list(threads.map(lambda run: cluster.acquire(run, demand(4)), "abcde"))
    assert len(api.instances) == len(cluster.runs()) == 5


def test_machine_hours_are_shared_out(cluster, monkeypatch):
    start = time.time()

    def at(hours):
        monkeypatch.setattr(time, "time", lambda: start + 3600 * hours)

    at(0)
    cluster.acquire("a", demand(1000))
    at(1)
    cluster.acquire("b", demand(1000))
    at(3)
    cluster.release("a")
    at(4)
    assert [cluster.machine_hours(run) for run in "ab"] == pytest.approx([7 + 7, 7 + 7])


def test_reconciling_stops_machines_that_nobody_holds(api, cluster):
    cluster.group("workers").resize(3)
    assert len(cluster.group("workers").machines()) == 3
    cluster.reconcile()
    assert api.instances == []


def test_passing_errors_are_retried(api, cluster):
    api.refusals = [
        refusal(503, "backendError", "Try again"),
        refusal(403, "rateLimitExceeded", "Rate Limit Exceeded"),
        refusal(429, "rateLimitExceeded", "Too many requests"),
        refusal(400, "resourceNotReady", "The resource 'workers' is not ready"),
    ]
    cluster.group("workers").resize(2)
    assert api.requests.count("resize") == 5
    assert len(api.instances) == 2


def test_lasting_errors_name_the_group_and_the_cause(api, cluster):
    api.refusals = [refusal(403, "forbidden", "Required 'compute.instanceGroupManagers.update'")]
    with pytest.raises(WiremillError, match=r"workers: 403 .*instanceGroupManagers.update"):
        cluster.group("workers").resize(2)
    assert api.requests == ["resize"]
    api.operation_error = {"code": "CONDITION_NOT_MET", "message": "No template"}
    with pytest.raises(WiremillError, match="CONDITION_NOT_MET: No template"):
        cluster.group("workers").resize(2)


@pytest.mark.parametrize(
    ("limit", "cause"), [("quota", "Quota 'CPUS'"), ("stock", "POOL_EXHAUSTED")]
)
def test_a_shortage_slows_a_run_and_only_no_machine_at_all_stops_it(api, cluster, limit, cause):
    setattr(api, limit, 3)
    assert cluster.acquire("run", demand(1000))
    assert sum(machine.running for machine in cluster.group("workers").machines()) == 3
    cluster.forget("run")
    setattr(api, limit, 0)
    with pytest.raises(ShortageError, match=cause):
        cluster.acquire("run", demand(1000))


def test_removing_a_machine_that_was_just_preempted(api, cluster):
    group = cluster.group("workers")
    group.resize(2)
    group.remove([api.instances[0], "workers-gone"])
    assert len(api.instances) == 1


def test_a_run_is_charged_for_the_machines_that_it_gets(api, cluster, monkeypatch):
    api.quota, start = 3, time.time()
    cluster.acquire("run", demand(1000))
    monkeypatch.setattr(time, "time", lambda: start + 3600)
    assert cluster.machine_hours("run") == pytest.approx(3, abs=0.01)


def test_stragglers_do_not_keep_the_whole_group(api, cluster, monkeypatch):
    start = time.time()
    cluster.acquire("run", demand(1000))
    cluster.trim("run", 1)
    assert len(api.instances) == 7, "the wave's batches may not exist yet"
    monkeypatch.setattr(time, "time", lambda: start + 600)
    cluster.trim("run", 2)
    assert len(api.instances) == 2


def test_machines_that_never_begin_work_are_noticed(api, cluster, monkeypatch):
    start = time.time()
    cluster.acquire("run", demand(8))
    monkeypatch.setenv("WIREMILL_MACHINE", api.instances[0])
    monkeypatch.setattr(time, "time", lambda: start + 29 * 60)
    with cluster.busy():
        cluster.reconcile()
    monkeypatch.setattr(time, "time", lambda: start + 58 * 60)
    assert cluster.stalled("run") is None
    monkeypatch.setattr(time, "time", lambda: start + 60 * 60)
    assert "has worked for 30 minutes" in cluster.stalled("run")


def test_a_preempted_machines_mark_is_removed_and_a_living_one_comes_back(tmp_path, monkeypatch):
    store, start = Store(to_url(tmp_path)), time.time()
    monkeypatch.setattr(busy, "PATIENCE", 2)
    with busy.marked_busy(store, "a@b/c"):
        store.put(f"preempted@0-{start - 3:.0f}", b"busy")
        assert busy.busy_machines(store) == {"a@b/c"}
        assert not any("preempted" in name for name in store.names())
        store.delete_files(list(store.names()))
        wait_for(lambda: busy.busy_machines(store), "a new mark", 30)
    assert not list(store.names())


def test_a_local_group_forgets_the_workers_of_a_host_that_has_gone(tmp_path, monkeypatch):
    state, start = Store(to_url(tmp_path)), time.time()
    settings = GroupSettings(backend="local", name="pool", queues=["cpu"], max_machines=1)
    (state / "local/pool").put_json("pool-1", identify())  # as the first release wrote it
    group = LocalGroup(settings, state)
    assert [machine.name for machine in group.machines()] == ["pool-1"]
    monkeypatch.setattr(socket, "gethostname", lambda: "a new container")
    with pytest.raises(WiremillError, match="served by one host"):
        group.machines()
    monkeypatch.setattr(time, "time", lambda: start + 200)
    assert group.machines() == []


def test_the_workers_of_a_local_group_take_different_gpus(tmp_path, monkeypatch):
    fitted, taken = Placement(tuple(Gpu(n, "L4", 24e9, False) for n in range(4))), []

    def start(command, env, **options):
        monkeypatch.setenv(SHARE, env[SHARE])
        taken.append([gpu.number for gpu in fitted.seats(16)])
        return SimpleNamespace(pid=os.getpid())

    monkeypatch.setattr(local.subprocess, "Popen", start)
    settings = GroupSettings(backend="local", name="a-pool", queues=["gpu"], max_machines=4)
    group = LocalGroup(settings, Store(to_url(tmp_path)))
    group.resize(3)
    next(tmp_path.glob("local/a-pool/a-pool-1-*")).unlink()
    group.resize(4)
    assert taken == [[number] * 4 for number in (0, 1, 2, 1, 3)]


@pytest.mark.parametrize(
    ("tasks", "seconds", "machines", "cores", "batches"),
    [
        (90, 1, 1, 1, 1),
        (90, 1, 5, 2, 20),
        (9, 1, 5, 4, 3),
        (90, 400, 1, 1, 10),
        (10**7, 9, 3000, 8, 1024),
    ],
)
def test_batch_counts(tasks, seconds, machines, cores, batches):
    assert policy.batch_count(tasks, seconds, machines, cores) == batches
