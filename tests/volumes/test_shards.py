import numpy as np
import pytest
import tensorstore

from wiremill.volumes.id_shards import shard_of, sharding, write_shard
from wiremill.volumes.store import Store, to_url


@pytest.mark.parametrize("shards", [1, 4, 32])
def test_tensorstore_finds_every_value(shards, tmp_path):
    rng, store = np.random.default_rng(shards), Store(to_url(tmp_path))
    keys = np.unique(rng.integers(0, 2**64, 600, np.uint64) >> rng.integers(0, 64, 600, np.uint64))
    values = {key: rng.bytes(rng.integers(1, 9)) for key in keys.tolist()}
    for shard in range(shards):
        members = keys[shard_of(keys, shards) == shard]
        parts = [values[key] for key in members.tolist()]
        write_shard(store, shard, shards, members, np.cumsum([*map(len, parts)]), b"".join(parts))
    spec = {"driver": "neuroglancer_uint64_sharded", "base": f"{store.url}/"}
    reader = tensorstore.KvStore.open(spec | {"metadata": sharding(shards)}).result()
    assert {key: reader[key.to_bytes(8, "big")] for key in values} == values
