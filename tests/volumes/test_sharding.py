import numpy as np
import pytest
import tensorstore

from tests.volumes.test_layer import other_readers
from wiremill.errors import DamagedFileError
from wiremill.volumes.box import Box, triple
from wiremill.volumes.chunk_shards import sharding_for
from wiremill.volumes.grid import Grid
from wiremill.volumes.importers.source import whole_sections
from wiremill.volumes.layer import SHARD, Layer
from wiremill.volumes.store import Store, to_url

VOXEL = (40.0, 8.0, 8.0)


def sharded(path, array, task, offset=(0, 0, 0)):
    """Written task by task, in chunks small enough for every shard to hold several."""
    tasks = Grid(Box.at(offset, array.shape[-3:]), task)
    layer = Layer.new(Store(to_url(path), sharded=True), tasks, VOXEL, array.dtype.name, len(array))
    layer.create({})
    for box in tasks:
        layer.write(box, array[:, *box.within(tasks.bounds)])
    return layer


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr("wiremill.volumes.layer.STORAGE_CHUNK", (3, 8, 8))


@pytest.mark.parametrize("seed", range(15))
def test_we_and_other_tools_read_the_shards_of_any_tasks(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shape, task = triple(rng.integers(1, (20, 70, 70))), triple(rng.integers(1, 9, 3) * (2, 4, 4))
    array = (
        rng.integers(0, 256, (1, *shape), np.uint8),
        rng.random((3, *shape), np.float32),
        rng.choice(np.uint64([0, 7, 2**64 - 1]), (1, *shape)),
    )[seed % 3]
    offset = triple(rng.integers(-9, 9, 3))
    written = sharded(tmp_path, array, task, offset)
    for found in other_readers(tmp_path):
        np.testing.assert_array_equal(found, array)
    layer = Layer.open(to_url(tmp_path))
    assert layer.sharding == written.sharding
    assert {layer.chunk_at(to_url(file)) for file in tmp_path.glob("*/*")} == set(layer.files)
    for _ in range(5):
        start = rng.integers(0, shape)
        part = Box.at(start + offset, rng.integers(1, shape - start + 1))
        expected = array[:, *part.within(layer.bounds)]
        np.testing.assert_array_equal(layer.read(part).reshape(expected.shape), expected)


@pytest.mark.parametrize(
    ("task", "chunk"),
    [(SHARD, (32, 128, 128)), ((4, 4096, 4096), (1, 512, 512)), ((32, 1024, 1024), (16, 256, 256))],
)
def test_a_task_of_a_large_volume_writes_one_file_of_chunks_that_a_viewer_can_load(task, chunk):
    tasks = Grid(Box.at((0, 0, 0), (33_333, 83_333, 83_333)), task)
    sharding = sharding_for(tasks, (32, 128, 128))
    assert (sharding.shards, sharding.grid.chunk) == (tasks, chunk)


@pytest.mark.parametrize("side", [8192, 10_000, 16_384])
def test_sections_that_are_imported_whole_get_narrow_chunks(side):
    shape = 2000, side, side
    slabs = Grid(Box.at((0, 0, 0), shape), whole_sections(shape, np.dtype("uint8")))
    assert max(sharding_for(slabs, (32, 128, 128)).grid.chunk) <= 512


def test_shards_that_tensorstore_wrote_are_read(tmp_path):
    array = np.random.default_rng(0).integers(1, 256, (1, 12, 32, 48), np.uint8)
    sharded(tmp_path / "ours", array, (12, 32, 32))
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/info").write_text((tmp_path / "ours/info").read_text())
    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{tmp_path}/theirs/"}
    tensorstore.open(spec).result().write(array.T).result()
    layer = Layer.open(to_url(tmp_path / "theirs"))
    assert layer.sharding
    for box in (layer.bounds, Box.at((4, 9, 30), (2, 3, 4))):
        np.testing.assert_array_equal(layer.read(box), array[0][box.within(layer.bounds)])


def test_part_of_a_shard_is_never_written(tmp_path):
    array = np.ones((1, 12, 32, 32), np.uint8)
    layer = sharded(tmp_path, array, (12, 32, 32))
    with pytest.raises(ValueError, match="only part"):
        layer.write(box := layer.grid.box(0), np.zeros(box.shape, np.uint8))
    assert layer.read(layer.bounds).all()


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("damage", ["gone", "empty", "header", "table", "cut", "flipped"])
def test_a_damaged_shard_is_named(damage, whole, tmp_path):
    array = np.random.default_rng(0).integers(0, 256, (1, 12, 32, 64), np.uint8)
    layer = sharded(tmp_path, array, (12, 32, 32))
    data = (file := tmp_path / "8_8_40/1.shard").read_bytes()
    file.unlink()
    damaged = {
        "empty": b"",
        "header": b"\xff" * 16 + data[16:],
        "table": data[:16] + b"\xff" * 999 + data[1015:],
        "cut": data[:-9],
        "flipped": data[:-20] + bytes([data[-20] ^ 1]) + data[-19:],
    }
    if damage != "gone":
        file.write_bytes(damaged[damage])
    with pytest.raises(DamagedFileError) as error:
        layer.read(layer.bounds if whole else layer.grid.box(len(layer.grid) - 1))
    assert error.value.url == to_url(file)
    if damage == "gone":
        filled = Layer.open(to_url(tmp_path), fill_missing=True).read(layer.bounds)
        np.testing.assert_array_equal(filled, array[0] * (np.arange(64) < 32))


@pytest.mark.parametrize("task", [(125, 1025, 1025), (75, 750, 750), (129, 513, 513)])
def test_tasks_with_odd_sides_get_small_chunks_all_the_same(task):
    sharding = sharding_for(Grid(Box.at((0, 0, 0), (999, 9999, 9999)), task), (32, 128, 128))
    assert sharding.grid.box(0).size <= 1 << 22
    assert not np.mod(task, sharding.shards.chunk).any()
