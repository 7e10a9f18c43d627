"""A layer is known by its voxels."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tensorstore

from tests.helpers import make_layer
from wiremill.errors import DamagedFileError
from wiremill.volumes import contents
from wiremill.volumes.box import Box
from wiremill.volumes.contents import Contents, check_whole
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

VOXELS = np.random.default_rng(0).integers(1, 255, (12, 80, 96), np.uint8)
SHARDING = {"@type": "neuroglancer_uint64_sharded_v1", "hash": "murmurhash3_x86_128"}
SHARDING |= {"preshift_bits": 0, "minishard_bits": 1, "shard_bits": 2}


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(contents, "_BLOCK", (4, 16, 16))


def by_another_tool(path, **scale):
    scale |= {"size": VOXELS.shape[::-1], "encoding": "raw", "resolution": [12, 12, 30]}
    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{path}/"}
    spec["multiscale_metadata"] = {"type": "image", "data_type": "uint8", "num_channels": 1}
    spec["scale_metadata"] = scale | {"chunk_size": [16, 16, 4]}
    store = tensorstore.open(spec, create=True).result()[..., 0]
    store[...] = VOXELS.T
    return store


def opened(path):
    return Layer.open(to_url(path))


def test_name_provenance_chunks_and_shards_do_not_count(tmp_path):
    make_layer(tmp_path / "ours", VOXELS)
    by_another_tool(tmp_path / "theirs")
    by_another_tool(tmp_path / "sharded", sharding=SHARDING)
    assert len({Contents.of(opened(path)).name for path in tmp_path.iterdir()}) == 1
    other = make_layer(tmp_path / "finer", VOXELS, resolution=(30, 6, 6))
    assert Contents.of(opened(other)).name != Contents.of(opened(tmp_path / "ours")).name


@pytest.mark.parametrize("scale", [{}, {"sharding": SHARDING}])
@pytest.mark.parametrize("most_read", [1 << 30, 100])
def test_one_voxel_is_noticed_anywhere(scale, most_read, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_MOST_READ", most_read)
    store, layer = by_another_tool(tmp_path, **scale), opened(tmp_path)
    before = Contents.of(layer)
    for place in np.random.default_rng(1).integers(0, VOXELS.shape, (4, 3)).tolist():
        store[tuple(place[::-1])] = 0
        now = Contents.of(layer, before)
        assert now.name != before.name and not now.is_still(before, layer, mended=False)
        before = now


def test_unchanged_files_are_not_read_again_and_a_large_layer_only_in_part(tmp_path, monkeypatch):
    layer, read, boxes = opened(make_layer(tmp_path / "a", VOXELS)), Layer.read, []
    first = Contents.of(layer)
    contents._read.cache_clear()
    monkeypatch.setattr(Layer, "read", lambda layer, box: boxes.append(box) or read(layer, box))
    assert Contents.of(layer, first) == first and not boxes

    monkeypatch.setattr(contents, "_MOST_READ", 100)
    large = Contents.of(layer)
    assert sum(box.size for box in boxes) < VOXELS.size / 5
    copy = shutil.copytree(tmp_path / "a", tmp_path / "copy")
    for file in copy.glob("*/*"):
        os.utime(file, (0, 5))
    assert Contents.of(opened(copy)).is_still(large, opened(copy), mended=False)


@pytest.mark.parametrize("most_read", [1 << 30, 100])
def test_a_missing_chunk_is_named_where_it_is_needed(most_read, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_MOST_READ", most_read)
    by_another_tool(tmp_path)
    (tmp_path / "12_12_30/16-32_0-16_0-4").unlink()
    layer = opened(tmp_path)
    with pytest.raises(DamagedFileError, match="16-32_0-16_0-4 is missing"):
        check_whole(layer, layer.bounds)
    check_whole(layer, Box((4, 0, 0), VOXELS.shape))
    check_whole(filled := replace(layer, fill_missing=True), layer.bounds)
    assert Contents.of(filled).name == Contents.of(layer).name
