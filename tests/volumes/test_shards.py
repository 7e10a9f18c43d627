import numpy as np
import pytest
import tensorstore

from wiremill.engine import shuffle
from wiremill.volumes.id_shards import shard_of, sharding, write_shard
from wiremill.volumes.store import Store, to_url


@pytest.mark.parametrize("shards", [1, 4, 32])
def test_tensorstore_finds_every_value(shards, tmp_path):
    rng, store = np.random.default_rng(shards), Store(to_url(tmp_path))
    keys = np.unique(rng.integers(0, 2**64, 600, np.uint64) >> rng.integers(0, 64, 600, np.uint64))
    values = {key: rng.bytes(rng.integers(1, 9)) for key in keys.tolist()}
    for shard in range(shards):
        own = keys[shard_of(keys, shards) == shard]
        parts = [values[key] for key in own.tolist()]
        write_shard(store, shard, shards, own, np.cumsum([*map(len, parts)]), b"".join(parts))
    spec = {"driver": "neuroglancer_uint64_sharded", "base": f"{store.url}/"}
    reader = tensorstore.KvStore.open(spec | {"metadata": sharding(shards)}).result()
    assert {key: reader[key.to_bytes(8, "big")] for key in values} == values


@pytest.mark.parametrize("direct", [100, 3])
def test_a_shuffle_brings_each_row_to_one_owner_in_order(direct, tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "DIRECT", direct)
    deal = shuffle.Shuffle(Store(to_url(tmp_path)), "first", 10, 4, "id")
    ids = np.random.default_rng(0).integers(0, 20, 45, np.uint64)
    for index, part in enumerate(np.split(np.arange(45), np.arange(9).cumsum())):
        deal.send(index, {"id": ids[part], "row": part})
    assert [wave.count for wave in deal.waves(0)] == ([3] if direct == 3 else [])
    for wave in deal.waves(0):
        for index in range(wave.count):
            wave.run(index)
    for bucket in range(4):
        expected = np.flatnonzero(shard_of(ids, 4) == bucket)
        np.testing.assert_array_equal(deal.receive(bucket)["row"], expected)
