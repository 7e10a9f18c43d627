"""How rows and pieces reach their buckets, in few requests."""

import pickle

import numpy as np
import pytest

from tests.helpers import contents, make_layer, run
from wiremill.engine import shuffle
from wiremill.engine.shuffle import Shuffle
from wiremill.volumes.id_shards import shard_of
from wiremill.volumes.rows import concatenate, take
from wiremill.volumes.store import Store, to_url


def waves_between(carrier):
    """As workers get them."""
    return pickle.loads(pickle.dumps(carrier.waves("receive", print, 0, 0)))[:-1]


def run_between(carrier):
    for wave in waves_between(carrier):
        for index in range(wave.count):
            wave.run(index)


def carry_pieces(carrier, sent):
    for sender, pieces in enumerate(sent):
        carrier.send_pieces(sender, pieces)
    run_between(carrier)
    return [list(carrier.receive_pieces(bucket)) for bucket in range(carrier.buckets)]


def random_pieces(senders, most):
    rng = np.random.default_rng(0)
    keys = rng.integers(0, 2**64, 60, np.uint64)
    return [
        {key: rng.bytes(rng.integers(0, 9)) for key in rng.choice(keys, count, False).tolist()}
        for count in rng.integers(0, most, senders)
    ]


@pytest.fixture(params=[(9, 0), (11, 1), (53, 2)], ids=["direct", "bundled", "dealt"])
def senders(request, monkeypatch):
    """Their number, and that of the waves which they need."""
    monkeypatch.setattr(shuffle, "DIRECT", 9)
    return request.param


@pytest.mark.parametrize("buckets", [1, 2, 32])
def test_each_bucket_gets_its_pieces_in_order(senders, buckets, tmp_path):
    count, waves = senders
    carrier = Shuffle(Store(to_url(tmp_path)), "send", count, buckets, "id", 1.5e8)
    assert len(waves_between(carrier)) == waves
    sent = random_pieces(count, 9)
    pieces = [pair for pieces in sent for pair in pieces.items()]
    owners = shard_of(np.array([key for key, _ in pieces], np.uint64), buckets)
    expected = [[pieces[n] for n in np.flatnonzero(owners == bucket)] for bucket in range(buckets)]
    assert carry_pieces(carrier, sent) == expected


@pytest.mark.parametrize("sender_bytes", [None, 1.5e8])
def test_each_bucket_gets_its_rows_in_order(senders, sender_bytes, tmp_path):
    (count, waves), rng = senders, np.random.default_rng(0)
    carrier = Shuffle(Store(to_url(tmp_path)), "send", count, 8, "id", sender_bytes)
    assert len(waves_between(carrier)) == (waves if sender_bytes else 0)
    sizes = rng.integers(0, 5, count)
    sent = [{"id": rng.integers(0, 20, n, np.uint64), "place": rng.random((n, 3))} for n in sizes]
    for sender, rows in enumerate(sent):
        carrier.send(sender, rows)
    run_between(carrier)
    rows = concatenate(sent)
    for bucket in range(8):
        expected = take(rows, shard_of(rows["id"], 8) == bucket)
        np.testing.assert_equal(carrier.receive(bucket), expected)


def test_cloud_storage_gets_a_write_for_each_task_and_no_read_for_each_piece(gcs, monkeypatch):
    monkeypatch.setattr(shuffle, "DIRECT", 4)
    carry_pieces(Shuffle(Store("gs://lab/shuffle"), "send", 16, 4, "id", 1), random_pieces(16, 60))
    requests = {kind: counts.total() for kind, counts in gcs.requests().items() if counts}
    assert requests == {"write": 16 + 4 + 4, "read": 16 + 4 * 2 * 2 + 4 * 2 * 2}


@pytest.mark.parametrize(
    ("buckets", "sender_bytes", "tasks"),
    [(65_536, 4.35e6, [482_457, 482_560]), (16_384, 32_000, [53_711, 53_760])],
    ids=["meshes", "segments"],
)
def test_a_cubic_millimetre_takes_two_waves_of_small_tasks(buckets, sender_bytes, tasks):
    carrier = Shuffle(Store("gs://lab/nowhere"), "send", 55_000_000, buckets, "id", sender_bytes)
    waves = carrier.waves("receive", print, 0, 0)
    assert [wave.count for wave in waves] == [*tasks, buckets]
    assert max(wave.memory for wave in waves) < 2e9
    assert max(wave.reads for wave in waves) < 4000


def test_a_run_that_was_finished_without_bundles_stays_finished(tmp_path, monkeypatch):
    labels = np.random.default_rng(0).integers(0, 9, (2, 4, 4), np.uint64).repeat(4, 1).repeat(4, 2)
    keys = {"inputs": {"segmentation": make_layer(tmp_path / "labels", labels)}}
    keys["meshes"] = {"chunk_size": [8, 8, 1]}
    assert "meshes/bundle" not in run(tmp_path / "run", **keys)
    before = contents(tmp_path / "run")
    monkeypatch.setattr(shuffle, "DIRECT", 2)
    assert run(tmp_path / "run", **keys) == []
    assert "meshes/bundle" in run(tmp_path / "run", **keys, redo=["meshes"])
    assert contents(tmp_path / "run") == before
