"""How pieces reach their shards, in few requests."""

import pickle
from itertools import chain

import numpy as np
import pytest

from tests.helpers import contents, make_layer, run
from wiremill.engine import shuffle
from wiremill.shapes.freight import Freight
from wiremill.volumes.id_shards import shard_of
from wiremill.volumes.store import Store, to_url


def carry(freight, loads):
    for chunk, load in enumerate(loads):
        freight.send(chunk, load)
    for wave in pickle.loads(pickle.dumps(freight.waves())):
        for index in range(wave.count):
            wave.run(index)
    return [list(chain(*freight.receive(shard))) for shard in range(freight.shards)]


def random_loads(chunks, most):
    rng = np.random.default_rng(0)
    keys = rng.integers(0, 2**64, 60, np.uint64)
    return [
        [(key, rng.bytes(rng.integers(1, 9))) for key in rng.choice(keys, count, False).tolist()]
        for count in rng.integers(0, most, chunks)
    ]


@pytest.mark.parametrize("shards", [1, 2, 32])
@pytest.mark.parametrize(("chunks", "waves"), [(9, 0), (11, 1), (53, 2)])
def test_each_shard_gets_its_pieces_in_order(chunks, waves, shards, tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "DIRECT", 9)
    freight, loads = (
        Freight(Store(to_url(tmp_path)), chunks, shards, 1.5e8),
        random_loads(chunks, 9),
    )
    assert len(freight.waves()) == waves
    pieces = list(chain(*loads))
    owners = shard_of(np.array([key for key, _ in pieces], np.uint64), shards)
    expected = [[pieces[n] for n in np.flatnonzero(owners == shard)] for shard in range(shards)]
    assert carry(freight, loads) == expected


def test_a_bucket_gets_a_write_for_each_task_and_no_read_for_each_piece(gcs, monkeypatch):
    monkeypatch.setattr(shuffle, "DIRECT", 4)
    carry(Freight(Store("gs://lab/freight"), 16, 4, 1), random_loads(16, 60))
    requests = {kind: counts.total() for kind, counts in gcs.requests().items() if counts}
    assert requests == {"write": 16 + 4 + 4, "read": 16 + 4 * 2 * 2 + 4 * 2 * 2}


def test_a_cubic_millimetre_takes_two_waves_of_small_tasks():
    freight = Freight(Store("gs://lab/nowhere"), 55_000_000, 65_536, 4.35e6)
    assert (freight.run, freight.ways, freight.groups) == (114, 256, 1885)
    assert [wave.count for wave in freight.waves()] == [482_457, 482_560]
    assert max(wave.memory for wave in freight.waves()) < 2e9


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
