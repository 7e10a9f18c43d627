"""Storage on `gs://`, through Google's client."""

import json
import time
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from cloudvolume import CloudVolume

from tests.engine.toy import toy_plan
from wiremill.engine.lease import Lease
from wiremill.engine.local import run_locally
from wiremill.engine.marks import BLOCK, Marks
from wiremill.engine.progress import read_progress
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store


def totals(gcs):
    return {kind: counts.total() for kind, counts in gcs.requests().items() if counts}


def upload(gcs, name):
    body = f"--x\r\n\r\n{json.dumps({'name': name})}\r\n--x\r\n\r\ndata\r\n--x--"
    headers = {"Content-Type": "multipart/related; boundary=x"}
    url = f"{gcs.url}/upload/storage/v1/b/lab/o?uploadType=multipart"
    return httpx.post(url, content=body, headers=headers).status_code


def test_the_fake_refuses_what_google_does_and_our_writes_are_paced(gcs):
    assert 429 in [upload(gcs, "hot") for _ in range(5)]
    assert upload(gcs, "x" * 1025) == 400
    assert totals(gcs)["refused"]
    store = Store("gs://lab/paced")
    store.put("file", b"first")
    store.put("file", b"second")
    assert store.get("file") == b"second"
    store.delete_files(["file"])
    assert totals(gcs) == {"write": 2, "read": 1, "delete": 1}


def test_tasks_that_know_nothing_of_each_other_share_a_lease_unrefused(gcs, monkeypatch):
    monkeypatch.setattr("wiremill.volumes.bucket.wait_to_change", lambda *urls: None)
    lease = Lease(Store("gs://lab/shared"), "run")
    assert not lease.held()
    lease.write()
    lease.renew()
    assert totals(gcs) == {"read": 2, "write": 1}
    renewals = [lease.write]

    def renew_meanwhile(seconds):
        time.sleep(seconds)
        if renewals:
            renewals.pop()()

    monkeypatch.setattr("wiremill.volumes.store.time", SimpleNamespace(sleep=renew_meanwhile))
    lease.release_shared()
    assert totals(gcs) == {"read": 3, "write": 1, "delete": 1}
    assert not lease.held()


def test_a_folder_is_emptied_though_some_deletions_are_refused(gcs):
    store = Store("gs://lab/emptied")
    for number in range(105):
        store.put(f"folder/{number}", b"old")
    store.put("folder too", b"stays")
    for number in (7, 99):
        gcs.refuse_next_change(f"emptied/folder/{number}")
    store.delete("folder")
    assert gcs.requests()["refused"].keys() >= {f"delete emptied/folder/{n}" for n in (7, 99)}
    assert list(store.names()) == ["folder too"]


def test_requests_for_a_sharded_layer_which_other_tools_read(gcs):
    image = np.random.default_rng(0).integers(0, 256, (128, 256, 1024), np.uint8)
    tasks = Grid(Box.at((0, 0, 0), image.shape), (128, 256, 512))
    layer = Layer.new(Store("gs://lab/layer", sharded=True), tasks, (40.0, 8.0, 8.0), "uint8")
    layer.create({})
    totals(gcs)
    layer.write(layer.bounds, image)
    assert (len(layer.grid), totals(gcs)) == (64, {"write": 2})
    task = tasks.box(0)
    for box, reads in ((task, 1), (task.grown((0, 0, 0), (0, 0, 1)), 4)):
        np.testing.assert_array_equal(layer.read(box), image[box.within(layer.bounds)])
        assert totals(gcs) == {"read": reads}
    volume = CloudVolume("gs://lab/layer", progress=False)
    np.testing.assert_array_equal(volume[500:520, :9, 30:40][..., 0].T, image[30:40, :9, 500:520])


def test_chunks_of_a_layer_without_shards_are_read_once_and_a_faulty_one_is_named(gcs):
    labels = np.random.default_rng(0).integers(0, 9, (8, 32, 64), np.uint64)
    tasks = Grid(Box.at((1, -5, -40), labels.shape), (8, 32, 16))
    layer = Layer.new(Store("gs://lab/plain"), tasks, (40.0, 8.0, 8.0), "uint64")
    layer.create({})
    for index in (0, 1):
        layer.write(box := tasks.box(index), labels[box.within(layer.bounds)])
    layer.store.put(layer.file_name(2), bytes(40))
    np.testing.assert_array_equal(layer.read(tasks.box(0) | tasks.box(1)), labels[..., :32])
    assert gcs.requests()["read"][f"plain/{layer.file_name(1)}"] == 1
    for index, problem in ((2, "is damaged"), (3, "is missing")):
        with pytest.raises(DamagedFileError, match=f"{layer.file_name(index)} {problem}"):
            layer.read(tasks.box(index))


def test_tasks_that_follow_each_other_share_a_mark(gcs):
    marks = Marks(Store("gs://lab/wave"), "wave", 3 * BLOCK)
    done = {*range(5, BLOCK + 9), 2 * BLOCK + 1}
    marks.mark(*done)
    marks.mark(7)
    assert totals(gcs) == {"write": 4}
    for index in (7, BLOCK, 2 * BLOCK + 1):
        marks.unmark(index)
        done.remove(index)
        assert marks.done() == len(done)
        assert set(marks.pending(range(marks.count))) == set(range(marks.count)) - done


def test_a_pool_marks_its_tasks_together_also_when_one_fails(gcs, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (fault := tmp_path / "gs:/lab/toy.fault-30").parent.mkdir(parents=True)
    fault.write_text("raise")
    plan = toy_plan("gs://lab/toy", 40)
    with pytest.raises(WiremillError, match="task 30 failed"):
        run_locally(plan, workers=2)
    computed = len(list(plan.stages[0].scratch.names()))
    assert read_progress(plan.folder).stages[0].done == computed >= 30
    fault.unlink()
    run_locally(plan, workers=1)
    assert plan.folder.store.get_json("total.json") == sum(n**2 for n in range(40))
    assert sum("/square/done/" in name for name in gcs.requests()["write"]) <= 5


@pytest.mark.usefixtures("gcs")
def test_deletions_that_are_refused_without_a_word_end_in_an_error(monkeypatch):
    (store := Store("gs://lab/locked")).put("folder/file", b"stays")
    monkeypatch.setattr("cloudfiles.CloudFiles.delete", lambda files, names: None)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    with pytest.raises(WiremillError, match="cannot delete gs://lab/locked/folder/file"):
        store.delete("folder")
