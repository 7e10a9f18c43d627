import cc3d
import networkx
import numpy as np
import pytest

from tests.helpers import make_layer, read, rows, run, run_plan
from wiremill.engine.folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Feed
from wiremill.synapses.clefts_stage import Clefts
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url


@pytest.mark.parametrize("seed", range(30))
def test_components_equal_cc3d_on_the_whole_volume(seed, tmp_path):
    """At these densities, many voxels touch only by an edge or a corner."""
    rng = np.random.default_rng(seed)
    shape, offset = tuple(rng.integers(1, 16, 3)), rng.integers(-9, 9, 3)
    values = (rng.random(shape) < rng.choice([0, 0.05, 0.1, 0.3])) * rng.integers(
        1, 2 + seed % 2, shape
    )
    stored = values.astype("u8") * np.uint64(2**60 + 1) if seed % 2 else values.astype("u1") * 200
    layer = Layer.open(to_url(make_layer(tmp_path / "in", stored, offset, (1.0, 1.0, 1.0))))
    output, chunk = Store(to_url(tmp_path / "run")), tuple(rng.integers(3, 9, 3).tolist())
    stage = Clefts(output, Feed(layer, layer.bounds, "x"), chunk, threshold=0.5, min_volume=2)
    run_plan(Plan(RunFolder(output), (stage,), {}), rng)

    labels, expected, table = cc3d.connected_components(values), np.zeros(shape, np.uint64), []
    for label in range(1, labels.max() + 1):
        if len(voxels := (np.argwhere(labels == label) + offset)[:, ::-1]) >= 2:
            expected[labels == label] = first = np.flatnonzero(labels == label)[0] + 1
            table.append((first, *voxels.mean(0), len(voxels), *voxels.min(0), *voxels.max(0) + 1))
    np.testing.assert_array_equal(read(tmp_path / "run/clefts"), expected)
    assert rows(tmp_path / "run/clefts.parquet") == sorted(table)


def test_partners_of_true_clefts_with_large_ids_for_any_chunks(tissue, tmp_path):
    offset, shift = (3, -50, 20), 2**62 + 1
    labels = np.where(tissue.labels > 0, tissue.labels + np.uint64(shift), np.uint64(0))
    inputs = {
        "image": make_layer(tmp_path / "image", tissue.image, offset),
        "segmentation": make_layer(tmp_path / "labels", labels, offset),
        "clefts": make_layer(tmp_path / "clefts", tissue.clefts, offset),
    }
    for name, chunk in (("whole", [512, 512, 80]), ("cut", [50, 61, 9])):
        run(tmp_path / name, inputs=inputs, synapses={"chunk_size": chunk})
    for file in ("synapses.parquet", "connectome.graphml"):
        assert (tmp_path / "whole" / file).read_bytes() == (tmp_path / "cut" / file).read_bytes()

    found = rows(tmp_path / "cut/synapses.parquet", "z", "y", "x", "pre_id", "post_id")
    truth = {
        s["id"]: (int(s["pre_id"]) + shift, int(s["post_id"]) + shift) for s in tissue.synapses
    }
    right = [truth[tissue.clefts[tuple(np.subtract(row[:3], offset))]] == row[3:] for row in found]
    assert sum(right) >= 0.8 * len(truth) > 3
    graph = networkx.read_graphml(tmp_path / "cut/connectome.graphml", int)
    assert set(graph.edges) == {row[3:] for row in found}
    assert graph.size("weight") == len(found)


def test_the_cleft_net_finds_simulated_synapses(tissue, sample, tmp_path):
    inputs = {"image": str(sample / "image"), "segmentation": str(sample / "labels")}
    run(tmp_path, inputs=inputs, synapses={})
    found = set(rows(tmp_path / "synapses.parquet", "pre_id", "post_id"))
    truth = set(tissue.synapses[["pre_id", "post_id"]].tolist())
    assert 2 * len(found & truth) / (len(found) + len(truth)) >= 0.7


def test_no_synapses_give_an_empty_table_and_graph(tmp_path):
    blank = np.zeros((3, 40, 40), np.uint8)
    inputs = {"image": make_layer(tmp_path / "image", blank)}
    run(tmp_path / "run", inputs=inputs, affinities={}, segment={}, synapses={})
    assert (
        rows(tmp_path / "run/synapses.parquet", "id", "pre_id", "post_id", "x", "y", "z", "size")
        == []
    )
    assert len(networkx.read_graphml(tmp_path / "run/connectome.graphml")) == 0
